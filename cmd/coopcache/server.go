package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
	drainTimeout  = 20 * time.Second // inside the 30 s that Kubernetes allows by default
)

// A port is one HTTP listener, and the flag that named it.
type port struct {
	flag, addr string
	handler    http.Handler
}

// serveHTTP serves every port until ctx ends, and then lets the requests under way finish.
func serveHTTP(ctx context.Context, ports []port, logger *slog.Logger) error {
	listeners := make([]net.Listener, len(ports))
	var bound []any
	for i, p := range ports {
		l, err := net.Listen("tcp", p.addr)
		if err != nil {
			return fmt.Errorf("-%s: %w", p.flag, err)
		}
		defer l.Close()
		listeners[i], bound = l, append(bound, p.flag, l.Addr().String())
	}
	logger.Info("proxy is serving", bound...)

	group, ctx := errgroup.WithContext(ctx)
	for i, p := range ports {
		server := &http.Server{Handler: p.handler, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout,
			ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn)}
		group.Go(func() error {
			if err := server.Serve(listeners[i]); ctx.Err() == nil {
				return fmt.Errorf("-%s: %w", p.flag, err)
			}
			return nil
		})
		group.Go(func() error {
			<-ctx.Done()
			return drain(server, logger)
		})
	}
	return group.Wait()
}

func drain(server *http.Server, logger *slog.Logger) error {
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	if server.Shutdown(ctx) == nil {
		return nil
	}
	logger.Warn("closing requests that are still under way", "waited", drainTimeout)
	return server.Close()
}
