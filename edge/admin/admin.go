package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/coopcache/coopcache/cluster/metrics"
)

// Config sets up an [API]. The zero value is ready to use.
type Config struct {
	// Ready returns why /healthz should answer 503, or nil. The default is always ready.
	Ready func() error
}

// An API answers an operator's requests. Add to it before it serves.
type API struct {
	cfg      Config
	mux      *http.ServeMux
	guarded  http.Handler
	sections map[string]func() any // what encoding/json takes
	registry *prometheus.Registry
	token    atomic.Pointer[[sha256.Size]byte] // its hash; nil if there is none
}

// New returns an API whose metrics are Go's and the process's.
func New(cfg Config) *API {
	a := &API{cfg: cfg, mux: http.NewServeMux(), sections: map[string]func() any{}, registry: prometheus.NewRegistry()}
	a.registry.MustRegister(collectors.NewGoCollector(), collectors.NewBuildInfoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	a.mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) { writePage(w, http.StatusOK) })
	a.mux.HandleFunc("GET /healthz", a.writeHealth)
	a.mux.HandleFunc("GET /status", a.writeStatus)
	a.mux.Handle("GET /metrics", promhttp.HandlerFor(a.registry, promhttp.HandlerOpts{}))
	// A web page open in the operator's browser must not be able to purge.
	a.guarded = http.NewCrossOriginProtection().Handler(a.mux)
	return a
}

// Describe adds a section to /status. It may be anything that encoding/json takes.
func (a *API) Describe(name string, section func() any) { a.sections[name] = section }

// Watch adds a part's counters to /status and /metrics. Stats returns a struct
// such as [metrics.NewCollector] takes.
func (a *API) Watch(name string, stats func() any) error {
	if err := metrics.Register(a.registry, name, stats); err != nil {
		return err
	}
	a.Describe(name, stats)
	return nil
}

// Handle adds a route, by the patterns of [http.ServeMux].
func (a *API) Handle(pattern string, handler http.Handler) { a.mux.Handle(pattern, handler) }

// Register adds a collector of your own to /metrics.
func (a *API) Register(c prometheus.Collector) error { return a.registry.Register(c) }

// Gatherer returns what /metrics shows, for a program that serves its metrics elsewhere.
func (a *API) Gatherer() prometheus.Gatherer { return a.registry }

// SetToken makes every route but /healthz need "Authorization: Bearer TOKEN", or with ""
// need nothing. It may be called while the API serves.
func (a *API) SetToken(token string) {
	if token == "" {
		a.token.Store(nil)
	} else {
		a.token.Store(new(sha256.Sum256([]byte(token))))
	}
}

// admits compares hashes, so that its time tells nothing of the token, not even its length.
func (a *API) admits(r *http.Request) bool {
	want := a.token.Load()
	if want == nil {
		return true
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	got := sha256.Sum256([]byte(strings.TrimSpace(token)))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && strings.EqualFold(scheme, "Bearer")
}

func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/healthz" || a.admits(r) {
		a.guarded.ServeHTTP(w, r)
		return
	}
	w.Header().Set("WWW-Authenticate", `Bearer realm="coopcache"`)
	if r.URL.Path == "/" && r.Method == http.MethodGet {
		// A browser cannot send the token by itself. The page holds no data, and asks for it.
		writePage(w, http.StatusUnauthorized)
		return
	}
	http.Error(w, "want the admin token, as Authorization: Bearer TOKEN", http.StatusUnauthorized)
}

func (a *API) writeHealth(w http.ResponseWriter, _ *http.Request) {
	if a.cfg.Ready != nil {
		if err := a.cfg.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
	}
	writeText(w, "ok")
}

func (a *API) writeStatus(w http.ResponseWriter, _ *http.Request) {
	status := map[string]any{}
	for name, section := range a.sections {
		status[name] = section()
	}
	w.Header().Set("Content-Type", "application/json")
	out := json.NewEncoder(w)
	out.SetIndent("", "  ")
	_ = out.Encode(status) // fails only if the client has gone
}

func writeText(w http.ResponseWriter, line string) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	fmt.Fprintln(w, line)
}
