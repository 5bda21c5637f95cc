package main

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/coopcache/coopcache/cluster/metrics"
)

// A readout is what /status and /metrics show.
type readout struct {
	sections map[string]func() any // what encoding/json takes
	registry *prometheus.Registry
	err      error // from watch
}

func newReadout() *readout {
	r := &readout{sections: map[string]func() any{}, registry: prometheus.NewRegistry()}
	r.registry.MustRegister(collectors.NewGoCollector(), collectors.NewBuildInfoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return r
}

// describe adds a section to /status.
func describe[S any](r *readout, name string, section func() S) {
	r.sections[name] = func() any { return section() }
}

// watch adds a part's counters to /status and /metrics.
func watch[S any](r *readout, name string, stats func() S) {
	describe(r, name, stats)
	r.err = errors.Join(r.err, metrics.Register(r.registry, name, stats))
}

func (r *readout) writeStatus(w http.ResponseWriter, _ *http.Request) {
	status := map[string]any{}
	for name, section := range r.sections {
		status[name] = section()
	}
	w.Header().Set("Content-Type", "application/json")
	out := json.NewEncoder(w)
	out.SetIndent("", "  ")
	_ = out.Encode(status) // fails only if the client has gone
}
