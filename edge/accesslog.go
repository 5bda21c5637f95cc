package edge

import (
	"cmp"
	"fmt"
	"io"
	"os"

	"github.com/coopcache/coopcache/edge/accesslog"
	"github.com/coopcache/coopcache/edge/internal/setting"
)

type unclosed struct{ io.Writer }

func (unclosed) Close() error { return nil }

func (a AccessLog) check() error {
	if a.File == "" {
		return setting.Needs("access_log", a, "`access_log.file`")
	}
	return setting.CheckChoice("access_log.format", a.Format, map[string]bool{"squid": true, "json": true})
}

func (a AccessLog) open() (io.WriteCloser, error) {
	if a.File == "-" {
		return unclosed{cmp.Or[io.Writer](a.Output, os.Stdout)}, nil
	}
	return os.OpenFile(a.File, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640)
}

func (n *Node) openAccessLog(cfg Config) (err error) {
	if cfg.AccessLog.File == "" {
		return nil
	}
	settings := accesslog.Config{Logger: n.logger, Open: cfg.AccessLog.open, JSON: cfg.AccessLog.Format == "json"}
	siblings, _ := cfg.ICP.siblings() // Check has passed
	for _, s := range siblings {
		settings.Siblings = append(settings.Siblings, s.HTTP)
	}
	if n.log, err = accesslog.New(settings); err != nil {
		return fmt.Errorf("`access_log.file`: %w", err)
	}
	n.open.Add(n.log)
	watch(&n.service, "access_log", n.log.Stats)
	return nil
}

// ReopenLog opens any access log again, for a file that has been renamed.
func (n *Node) ReopenLog() {
	if n.log != nil {
		n.log.Reopen()
	}
}
