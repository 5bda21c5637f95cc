// Package body moves a response's body between the origin, the store and clients.
//
// A fill is one response from the origin on its way: a whole body, or a run of
// chunks that the store lacked. Its pump reads the origin, its [Keeper] stores the
// chunks, and any number of [Reader]s take them to clients.
package body

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// Timeouts say how long the origin may be silent in the middle of a body.
type Timeouts struct {
	Takeover time.Duration // before other clients ask for the rest themselves
	Silence  time.Duration // before the body fails
}

// A Mover knows the bodies that one cache is moving.
type Mover struct {
	store    *storage.Store
	pool     *work.Pool
	timeouts Timeouts

	mu    sync.Mutex
	fills map[uint64][]*fill // that clients may join, by the ID of their response
}

// NewMover returns a mover for the bodies in a store.
func NewMover(store *storage.Store, pool *work.Pool, timeouts Timeouts) *Mover {
	return &Mover{store: store, pool: pool, timeouts: timeouts, fills: map[uint64][]*fill{}}
}

func (m *Mover) share(id uint64, f *fill) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fills[id] = append(slices.Clip(m.fills[id]), f)
}

func (m *Mover) unshare(id uint64, f *fill) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.fills[id] = slices.DeleteFunc(slices.Clone(m.fills[id]), func(other *fill) bool { return other == f }); len(m.fills[id]) == 0 {
		delete(m.fills, id)
	}
}

func (m *Mover) shared(id uint64) []*fill {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.fills[id]
}

// A Stored is a chunked response, and where it is stored.
type Stored struct {
	record.Record
	URLKey string // which its chunks' keys start with
	Key    string // of the record
}

func (s *Stored) chunkKey(i int64) string { return record.Subkey(s.URLKey, record.ChunkMark, s.ID, i) }

func (s *Stored) demandKey(i int64) string {
	return record.Subkey(s.URLKey, record.DemandMark, s.ID, i/segmentChunks)
}

func (s *Stored) repairable() bool { return s.Flags.Has(rfc.FlagRepairable) }

// sequential reports whether the origin can give the body only from its start.
func (s *Stored) sequential() bool { return !s.repairable() || s.Note().Sequential }

// maxChecks is how many chunks Holds looks for.
const maxChecks = 32

// Holds reports whether the store has the chunks of a body. Of a long one it looks
// for some, spread from the first to the last.
func (m *Mover) Holds(ctx context.Context, rec *Stored) bool {
	last := (rec.Length - 1) / rec.ChunkSize
	if rec.Length == field.UnknownLength { // it is still arriving, or ends with a trailer
		last = maxChecks - 1
	}
	for checks, i := int64(1), int64(0); ; checks++ {
		obj, ok := m.store.Get(ctx, rec.chunkKey(i))
		ch, err := record.DecodeChunk(obj.Value)
		if ok = ok && err == nil; !ok || ch.Last || i == last {
			return ok && (ch.Last || rec.Length != field.UnknownLength)
		}
		i += max((last-i)/(maxChecks-checks), 1)
	}
}
