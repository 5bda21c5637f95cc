package main

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/coopcache/coopcache/cmd/coopcache/internal/accesslog"
)

type unclosed struct{ io.Writer }

func (unclosed) Close() error { return nil }

func (p *proxy) openAccessLog(f *serveFlags, stdout io.Writer) error {
	if f.accessLog == "" {
		return nil
	}
	cfg := accesslog.Config{Logger: p.logger, Open: func() (io.WriteCloser, error) {
		if f.accessLog == "-" {
			return unclosed{stdout}, nil
		}
		return os.OpenFile(f.accessLog, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640)
	}}
	for _, s := range f.mesh.siblings {
		cfg.Siblings = append(cfg.Siblings, s.HTTP)
	}
	log, err := accesslog.New(cfg)
	if err != nil {
		return fmt.Errorf("-access-log: %w", err)
	}
	p.open.add(log)
	p.log = log
	watch(p.readout, "access_log", log.Stats)

	// SIGPIPE is caught so that a reader of the log cannot take the proxy down with it.
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGHUP, syscall.SIGPIPE)
	go func() {
		for s := range signals {
			if s == syscall.SIGHUP {
				log.Reopen()
			}
		}
	}()
	p.open.add(closerFunc(func() { signal.Stop(signals); close(signals) }))
	return nil
}
