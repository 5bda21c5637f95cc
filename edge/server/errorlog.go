package server

import (
	"log/slog"
	"strings"

	"github.com/coopcache/coopcache/internal/quietlog"
)

// An errorLog takes net/http's lines. Any client can cause most of them at any rate.
type errorLog struct {
	all   *slog.Logger
	quiet *quietlog.Logger
}

func (l errorLog) Write(p []byte) (int, error) {
	switch line := strings.TrimSpace(string(p)); {
	case strings.Contains(line, "panic serving"):
		l.all.Error(line)
	case strings.Contains(line, "TLS handshake error"):
		l.quiet.Warn("a TLS handshake failed", "error", line)
	default:
		l.quiet.Warn("the HTTP server met an error", "error", line)
	}
	return len(p), nil
}
