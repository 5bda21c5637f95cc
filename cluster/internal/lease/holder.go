package lease

import (
	"context"
	"sync"

	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// A Holder knows the leases that this node holds or has asked for.
type Holder struct {
	caller *peers.Caller

	mu     sync.Mutex
	tokens map[uint64]struct{}
}

// NewHolder returns a holder of nothing.
func NewHolder(caller *peers.Caller) *Holder {
	return &Holder{caller: caller, tokens: map[uint64]struct{}{}}
}

// Claim returns a new claim, for which this node answers until Drop.
func (h *Holder) Claim() protocol.Claim {
	c := protocol.Claim{Token: h.caller.Run.NextID(), Addr: h.caller.Self.Addr}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.tokens[c.Token] = struct{}{}
	return c
}

// Drop gives up a claim.
func (h *Holder) Drop(c protocol.Claim) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.tokens, c.Token)
}

// Holds answers an owner that asks after a lease.
func (h *Holder) Holds(req protocol.Holds) protocol.Kind {
	h.mu.Lock()
	defer h.mu.Unlock()
	if _, ok := h.tokens[req.Token]; !ok {
		return protocol.Miss
	}
	return protocol.OK
}

// Release ends a lease, and returns the version under which its object was stored.
// It succeeds even if the lease had been voided.
func (h *Holder) Release(ctx context.Context, owner *peers.Peer, req protocol.Release) (version uint64, ok bool) {
	if owner.Health() == peers.Sick {
		return 0, false
	}
	reply, err := peers.Call(context.WithoutCancel(ctx), h.caller, owner, req, h.caller.Run.Timeout)
	return reply.Version, err == nil
}

// Recents is a map from tokens that keeps the last few. Its zero value is empty.
type Recents[V any] struct {
	values map[uint64]V
	order  []uint64
}

// Add sets the token's value.
func (r *Recents[V]) Add(token uint64, v V) {
	const most = 1024
	if r.values == nil {
		r.values = map[uint64]V{}
	}
	if len(r.order) == most {
		delete(r.values, r.order[0])
		r.order = r.order[1:]
	}
	r.values[token], r.order = v, append(r.order, token)
}

// Get returns it.
func (r *Recents[V]) Get(token uint64) (V, bool) {
	v, ok := r.values[token]
	return v, ok
}
