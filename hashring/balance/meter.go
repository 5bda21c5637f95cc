package balance

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// ReportPath is where a metered cache serves its [Report], as JSON.
const ReportPath = "/.well-known/coopcache-load"

// MeterConfig sets up a [Meter].
type MeterConfig struct {
	// Capacity is the requests a second that the cache can serve. It is required.
	Capacity float64

	// Interval is the time that one report covers. It should hold a thousand
	// requests or so at capacity, or chance will move slots. The default is one second.
	Interval time.Duration

	Clock  coopcache.Clock // the default is the system's
	Manual bool            // start no loop; the caller calls Step
}

// MeterStats counts what a [Meter] has seen in the intervals that have ended.
type MeterStats struct {
	Requests      int64 `json:"requests"`
	Intervals     int64 `json:"intervals"`
	HighIntervals int64 `json:"high_intervals"`
	OverIntervals int64 `json:"over_intervals"` // with the load over the capacity
}

// A Meter counts one cache's requests against its capacity. It refuses none.
type Meter struct {
	capacity float64
	clock    coopcache.Clock
	loops    *loop.Group
	counts   [Slots]atomic.Uint64

	mu     sync.Mutex
	since  time.Time
	report Report // its slices are replaced, never changed
	stats  MeterStats
}

// NewMeter returns a meter, which must be closed. Its errors wrap [coopcache.ErrConfig].
func NewMeter(cfg MeterConfig) (*Meter, error) {
	if !(cfg.Capacity >= minCapacity && cfg.Capacity <= maxRate) {
		return nil, fmt.Errorf("%w: Capacity is %v; want %v to %v requests a second", coopcache.ErrConfig, cfg.Capacity, minCapacity, maxRate)
	}
	if err := setDuration("Interval", &cfg.Interval, defaultInterval); err != nil {
		return nil, err
	}
	clock := loop.ClockOrSystem(cfg.Clock)
	m := &Meter{capacity: cfg.Capacity, clock: clock, loops: loop.NewGroup(clock), since: clock.Now()}
	m.report = Report{Flag: Low, Capacity: cfg.Capacity, Counts: make([]uint64, Slots)}
	if !cfg.Manual {
		m.loops.Every(cfg.Interval, m.Step)
	}
	return m, nil
}

// Handler counts each request and passes it to next, but answers [ReportPath]
// itself. Put it outside any middleware that rewrites the host or the URL.
func (m *Meter) Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		// A URL with a host is a forward proxy's request for some other server.
		if req.URL.Path == ReportPath && req.URL.Host == "" {
			serveJSON(w, req, m.Report())
			return
		}
		m.counts[Slot(req)].Add(1)
		next.ServeHTTP(w, req)
	})
}

// Step ends the interval and makes its report. It does nothing if no time has passed.
func (m *Meter) Step(context.Context) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.clock.Now()
	if !now.After(m.since) {
		return
	}
	counts, total := make([]uint64, Slots), uint64(0)
	for slot := range counts {
		counts[slot] = m.counts[slot].Swap(0)
		total += counts[slot]
	}
	load := float64(total) / now.Sub(m.since).Seconds()
	m.since = now
	m.report = Report{Flag: flagOf(load / m.capacity), Capacity: m.capacity, Load: load, Hot: hotSlots(counts, total), Counts: counts}

	m.stats.Requests += int64(total)
	m.stats.Intervals++
	if m.report.Flag == High {
		m.stats.HighIntervals++
	}
	if load > m.capacity {
		m.stats.OverIntervals++
	}
}

// hotSlots returns, hottest first, the slots with a quarter of all requests, or
// with twice the mean of the slots in use.
func hotSlots(counts []uint64, total uint64) []int {
	var used []int
	for slot, n := range counts {
		if n > 0 {
			used = append(used, slot)
		}
	}
	slices.SortStableFunc(used, func(a, b int) int { return cmp.Compare(counts[b], counts[a]) })
	parts := uint64(max(len(used), 8))
	return slices.DeleteFunc(used, func(slot int) bool { return counts[slot]*parts < 2*total })
}

// Report returns the report of the last interval.
func (m *Meter) Report() Report {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := m.report
	r.Hot, r.Counts = slices.Clone(r.Hot), slices.Clone(r.Counts)
	return r
}

// Stats returns the meter's counters.
func (m *Meter) Stats() MeterStats {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.stats
}

// Close stops the meter's loop. Its handler still passes requests on.
func (m *Meter) Close() error {
	m.loops.Stop()
	return nil
}
