// Package body moves a response's body between the origin, the store and clients.
package body

import (
	"context"
	"net/http"
	"sync"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// A Mover knows the bodies that one cache is moving.
type Mover struct {
	store *storage.Store
	pool  *work.Pool

	mu    sync.Mutex
	fills map[uint64]*fill // by the ID of their response
}

// NewMover returns a mover for the bodies in a store.
func NewMover(store *storage.Store, pool *work.Pool) *Mover {
	return &Mover{store: store, pool: pool, fills: map[uint64]*fill{}}
}

// A Client is the request that a body is read for.
type Client struct {
	Request    *http.Request
	Directives rfc.RequestDirectives
	URLKey     string
	Origin     origin.Origin
	Rules      *rfc.Rules
}

// maxChecks is how many chunks Holds looks for.
const maxChecks = 32

// Holds reports whether the store has the chunks of a body. Of a long one it looks
// for some, spread from the first to the last.
func (m *Mover) Holds(ctx context.Context, urlKey string, rec *record.Record) bool {
	last := (rec.Length - 1) / rec.ChunkSize
	if rec.Length == field.UnknownLength { // it is still arriving, or ends with a trailer
		last = maxChecks - 1
	}
	for checks, i := int64(1), int64(0); ; checks++ {
		obj, ok := m.store.Get(ctx, record.Subkey(urlKey, record.ChunkMark, rec.ID, i))
		ch, err := record.DecodeChunk(obj.Value)
		if ok = ok && err == nil; !ok || ch.Last || i == last {
			return ok && (ch.Last || rec.Length != field.UnknownLength)
		}
		i += max((last-i)/(maxChecks-checks), 1)
	}
}
