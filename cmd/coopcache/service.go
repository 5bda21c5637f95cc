package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"runtime/debug"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/coopcache/coopcache/cmd/coopcache/internal/server"
)

const (
	adminConns = 256
	adminDrain = time.Second
)

// A service is what a running proxy and a running station have in common.
type service struct {
	logger  *slog.Logger
	open    closers
	readout *readout
	admin   *port // nil if there is none
	ready   func() error
	failed  chan error
	hangups chan os.Signal
	bound   []any // attributes of the log's first line
}

func newService(std stdio) *service {
	s := &service{
		logger: slog.New(slog.NewTextHandler(std.err, nil)), readout: newReadout(),
		ready: func() error { return nil }, failed: make(chan error, 2), hangups: make(chan os.Signal, 1),
	}
	s.catchSignals()
	return s
}

// announce tells the operator what became of a flag, such as a port 0.
func (s *service) announce(flagName, value string) { s.bound = append(s.bound, flagName, value) }

// identify shows the -id in the log and in /status.
func (s *service) identify(id string) {
	s.announce("id", id)
	describe(s.readout, "id", func() string { return id })
}

func (s *service) bindAdmin(addr string) (err error) {
	if addr != "" {
		s.admin, err = s.bind("admin", addr, server.Config{MaxConns: adminConns}, adminDrain)
	}
	return err
}

// run serves the admin port, with any routes of mux, until ctx ends or a port fails.
func (s *service) run(ctx context.Context, role string, mux *http.ServeMux) error {
	if s.readout.err != nil {
		return s.readout.err
	}
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		err := errors.New("stopping")
		if ctx.Err() == nil {
			err = s.ready()
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		writeText(w, "ok")
	})
	mux.HandleFunc("GET /status", s.readout.writeStatus)
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.readout.registry, promhttp.HandlerOpts{}))
	if s.admin != nil {
		// A web page open in the operator's browser must not be able to purge.
		s.serve(s.admin, http.NewCrossOriginProtection().Handler(mux))
	}
	s.logger.Info(role+" is serving", s.bound...)
	select {
	case <-ctx.Done():
		return nil
	case err := <-s.failed:
		return err
	}
}

func writeText(w http.ResponseWriter, line string) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	fmt.Fprintln(w, line)
}

// limitHeap has the collector hold a large cache near its size, where it would
// let the heap double. It leaves room for the disk's index and for connections.
func limitHeap(memory, disk byteSize, conns int) {
	limit := 1.25*float64(memory) + float64(disk)/128 + float64(conns)*(64<<10) + 64<<20
	if os.Getenv("GOMEMLIMIT") == "" && limit < 1<<62 {
		debug.SetMemoryLimit(int64(limit))
	}
}
