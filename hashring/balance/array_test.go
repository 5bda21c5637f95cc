package balance

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

// closing fails the test on err, and closes part when the test ends.
func closing[T io.Closer](part T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { part.Close() })
		return part
	}
}

// hosts is a network in memory. It refuses connections to any other host.
type hosts map[string]http.Handler

func (h hosts) RoundTrip(req *http.Request) (*http.Response, error) {
	handler := h[req.URL.Host]
	if handler == nil {
		closeBody(req)
		return nil, &net.OpError{Op: "dial", Err: errors.New("connection refused")}
	}
	in := *req
	in.URL = &url.URL{Path: req.URL.Path, RawQuery: req.URL.RawQuery}
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, &in)
	return &http.Response{StatusCode: w.Code, Body: io.NopCloser(w.Body)}, nil
}

// An array is metered caches, a directory and routers on a virtual clock.
type array struct {
	t         *testing.T
	clock     *vclock.Clock
	hosts     hosts
	members   []coopcache.Member
	meters    []*Meter
	directory *Directory
	routers   []*Router
	random    *rand.Rand

	requests float64
	misses   []float64 // for each sizing
}

// A sizing is the number of objects that each cache holds, under LRU.
type sizing []int64

// newArray starts an unweighted ring. Routing does not depend on hits, so one run
// counts the misses of any number of sizings.
func newArray(t *testing.T, capacities []float64, sizings ...sizing) *array {
	a := &array{t: t, clock: vclock.New(time.Unix(0, 0)), hosts: hosts{}, random: rand.New(rand.NewPCG(1, 2))}
	for i, capacity := range capacities {
		m := coopcache.Member{ID: fmt.Sprint("proxy", i+1), Addr: fmt.Sprintf("192.0.2.%d:80", i+1)}
		meter := closing(NewMeter(MeterConfig{Capacity: capacity, Clock: a.clock, Manual: true}))(t)
		a.hosts[m.Addr] = meter.Handler(a.newCache(i, sizings))
		a.members, a.meters = append(a.members, m), append(a.meters, meter)
	}
	a.misses = make([]float64, len(sizings))
	a.startDirectory()
	for i := range uint64(4) {
		r := closing(NewRouter(RouterConfig{Directory: "http://directory/", NoDirect: true, Base: a.hosts, Clock: a.clock, Logger: quiet, Seed: i + 1, Manual: true}))(t)
		r.Step(t.Context())
		a.routers = append(a.routers, r)
	}
	return a
}

func (a *array) startDirectory() {
	a.directory = closing(NewDirectory(DirectoryConfig{Members: a.members, Base: a.hosts, Logger: quiet, Timeout: time.Minute, Manual: true}))(a.t)
	a.hosts["directory"] = a.directory
	a.directory.Step(a.t.Context())
}

func (a *array) newCache(index int, sizings []sizing) http.Handler {
	var stores []*store.Memory
	for _, objects := range sizings {
		cfg := store.Config{MaxBytes: objects[index], Policy: policy.LRU, Size: func(string, []byte) int64 { return 1 }}
		stores = append(stores, closing(store.NewMemory(cfg))(a.t))
	}
	return http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
		a.requests++
		for i, s := range stores {
			if _, err := s.Get(req.Context(), req.URL.Path); err == nil {
				continue
			}
			a.misses[i]++
			if err := s.Put(req.Context(), req.URL.Path, coopcache.Object{}); err != nil {
				a.t.Error(err)
			}
		}
	})
}

func (a *array) hitRate(sizing int) float64 { return 100 * (1 - a.misses[sizing]/a.requests) }

// A workload returns the path of the next request.
type workload func(*rand.Rand) string

// zipf asks for the object of rank k in proportion to k^-0.8.
func zipf(objects int) workload {
	cumulative, paths, total := make([]float64, objects), make([]string, objects), 0.0
	for k := range objects {
		total += math.Pow(float64(k+1), -0.8)
		cumulative[k], paths[k] = total, fmt.Sprint("/object/", k)
	}
	return func(random *rand.Rand) string {
		k, _ := slices.BinarySearch(cumulative, random.Float64()*total)
		return paths[k]
	}
}

// withViral gives one URL a share of all requests.
func (w workload) withViral(share float64) workload {
	return func(random *rand.Rand) string {
		if random.Float64() < share {
			return "/viral"
		}
		return w(random)
	}
}

// send spends a second on n requests, and returns the utilisation that each meter reports.
func (a *array) send(w workload, n int) (utilisations []float64) {
	a.traffic(w, n)
	a.clock.Advance(time.Second)
	for _, m := range a.meters {
		m.Step(context.Background())
		r := m.Report()
		utilisations = append(utilisations, r.Load/r.Capacity)
	}
	return utilisations
}

func (a *array) traffic(w workload, n int) {
	for i := range n {
		resp, err := a.routers[i%len(a.routers)].RoundTrip(&http.Request{URL: &url.URL{Scheme: "http", Host: "www.example", Path: w(a.random)}})
		if err != nil {
			a.t.Fatal(err)
		}
		resp.Body.Close()
	}
}

// interval is send, followed by a poll and by every router's fetch of the table.
func (a *array) interval(w workload, n int) []float64 {
	utilisations := a.send(w, n)
	a.directory.Step(a.t.Context())
	for _, r := range a.routers {
		r.Step(a.t.Context())
	}
	return utilisations
}
