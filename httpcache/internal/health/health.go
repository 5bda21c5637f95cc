// Package health remembers which origins are failing, so that one request at a
// time asks them while the rest get a stale response.
package health

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

const (
	// After one failure the next request asks at once. Then the pause starts at
	// firstPause, and doubles up to lastPause.
	firstPause = time.Second
	lastPause  = 5 * time.Second

	// A whole host is failing when so many of its resources have, with no answer between.
	hostAfter = 5

	maxEntries = 1 << 14
)

// A Table is the resources and hosts whose last fetch failed. Its zero value is empty.
type Table struct {
	size atomic.Int64 // so that healthy origins cost no lock

	mu      sync.Mutex
	entries map[name]*entry
}

type name struct{ host, key string } // the key is empty for the host itself

type entry struct {
	fault    rfc.Fault
	failures int       // for a host, resources that have failed
	probes   int       // requests on their way to it
	next     time.Time // when the next may start
}

func (e *entry) failing(n name) bool { return e.failures >= hostAfter || e.failures > 0 && n.key != "" }

// A Probe is leave to ask an origin. End must be called once.
type Probe struct {
	t       *Table
	key     name
	entries [2]*entry
}

// Ask reports whether a request whose stale response covers faults up to covers
// should go to the origin, or else take that response at once.
func (t *Table) Ask(host, key string, covers rfc.Fault, now time.Time) (Probe, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := Probe{t: t, key: name{host, key}}
	for i, n := range [...]name{p.key, {host: host}} {
		if e := t.entries[n]; e != nil && e.failing(n) {
			if e.fault <= covers && (e.probes > 0 || now.Before(e.next)) {
				return Probe{}, false
			}
			p.entries[i] = e
		}
	}
	p.entries[0] = t.entry(p.key) // this request may be the first to hang
	for _, e := range p.entries {
		if e != nil {
			e.probes++
		}
	}
	return p, true
}

// End says that the request is no longer on its way. The zero Probe ignores it.
func (p Probe) End() {
	if p.t == nil {
		return
	}
	p.t.mu.Lock()
	defer p.t.mu.Unlock()
	for _, e := range p.entries {
		if e != nil {
			e.probes--
		}
	}
	if e := p.entries[0]; e.probes == 0 && e.failures == 0 && p.t.entries[p.key] == e {
		p.t.remove(p.key)
	}
}

// Failed notes a fault of the origin.
func (t *Table) Failed(host, key string, fault rfc.Fault, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	resource, whole := t.entry(name{host, key}), t.entry(name{host: host})
	if resource.failures == 0 || whole.failures >= hostAfter {
		whole.fail(fault, now, hostAfter)
	}
	resource.fail(fault, now, 1)
}

func (e *entry) fail(fault rfc.Fault, now time.Time, free int) {
	if e.fault = fault; now.Before(e.next) {
		return // others that were under way have failed with it
	}
	if e.failures++; e.failures > free {
		e.next = now.Add(min(firstPause<<min(e.failures-free-1, 8), lastPause))
	}
}

// Answered notes that the origin works.
func (t *Table) Answered(host, key string) {
	if t.size.Load() == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.remove(name{host, key})
	t.remove(name{host: host})
}

func (t *Table) entry(n name) *entry {
	e := t.entries[n]
	if e == nil {
		if t.entries == nil || len(t.entries) >= maxEntries {
			t.entries = map[name]*entry{}
		}
		e = new(entry)
		t.entries[n] = e
		t.size.Store(int64(len(t.entries)))
	}
	return e
}

func (t *Table) remove(n name) {
	delete(t.entries, n)
	t.size.Store(int64(len(t.entries)))
}
