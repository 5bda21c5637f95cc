package main

import (
	"fmt"
	"io"
	"os"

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
	go func() {
		for range p.hangups {
			log.Reopen()
		}
	}()
	return nil
}
