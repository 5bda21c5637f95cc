// Package body moves a response's body between the origin, the store and clients.
package body

import (
	"net/http"
	"sync"

	"github.com/coopcache/coopcache/httpcache/internal/origin"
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
