package replica

import (
	"slices"
	"sync"

	"github.com/coopcache/coopcache/cluster/internal/peers"
)

const (
	maxMissedKeys  = 1 << 18
	maxMissedBytes = 16 << 20

	missedNone = -1
	missedMore = -2 // than is on record
)

// Missed remembers what this node has filled while some member was away. A member that
// comes back with its disk asks for just that, so it need not compare whole stores
// before it is ready. The zero value is empty.
type Missed struct {
	mu     sync.Mutex
	keys   []string
	bytes  int
	from   map[string]int // by ID: the first of keys that the member has missed, or a constant
	filled bool           // so a member with no entry has missed more
}

// note takes keys that have been sent to their owners among the usable members of v.
func (m *Missed) note(v *peers.View, keys []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.from) > len(v.Peers) { // one that comes back will have missed more
		for id := range m.from {
			if v.ByID[id] == nil {
				delete(m.from, id)
			}
		}
	}
	for _, key := range keys {
		m.bytes += len(key)
	}
	wanted, full := false, len(m.keys)+len(keys) > maxMissedKeys || m.bytes > maxMissedBytes
	for _, p := range v.Peers {
		from := m.of(p.ID)
		if from == missedNone && !p.Usable() {
			from = len(m.keys)
		}
		if from >= 0 && full {
			from = missedMore
		}
		m.set(p.ID, from)
		wanted = wanted || from >= 0
	}
	if m.filled = true; wanted {
		m.keys = append(m.keys, keys...)
	} else {
		m.keys, m.bytes = nil, 0
	}
}

func (m *Missed) of(id string) int {
	if from, ok := m.from[id]; ok {
		return from
	} else if m.filled {
		return missedMore
	}
	return missedNone
}

func (m *Missed) set(id string, from int) {
	if m.from == nil {
		m.from = map[string]int{}
	}
	m.from[id] = from
}

// by returns what a member has missed, or false if that is more than is on record.
func (m *Missed) by(id string) (keys []string, known bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if from := m.of(id); from >= 0 {
		return slices.Clone(m.keys[from:]), true
	}
	return nil, m.of(id) == missedNone
}

// settle notes that a member has been told of everything.
func (m *Missed) settle(id string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.set(id, missedNone)
}

// Owed returns the members that have missed something, sorted.
func (m *Missed) Owed() (ids []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for id, from := range m.from {
		if from != missedNone {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// Resume takes what Owed gave in an earlier run.
func (m *Missed) Resume(owed []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range owed {
		m.set(id, missedMore)
	}
}
