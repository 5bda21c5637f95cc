package dht

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

// Stats holds the counts of a [Node] or a [Client] since it was made, and the
// present sizes of its tables.
type Stats struct {
	Lookups      int64 `json:"lookups"`
	LookupErrors int64 `json:"lookup_errors"`
	Hops         int64 `json:"hops"`  // summed over the lookups that succeeded
	Calls        int64 `json:"calls"` // for lookups and for upkeep
	CallErrors   int64 `json:"call_errors"`
	Served       int64 `json:"served"`    // hops that a node answered for others
	Malformed    int64 `json:"malformed"` // requests and replies that broke the protocol
	Dropped      int64 `json:"dropped"`   // peers forgotten, or not probed, because a list was full

	Peers  int64 `json:"peers" metric:"gauge"`  // taken for alive: in a node's tables, or a client's entries and spares
	Leaves int64 `json:"leaves" metric:"gauge"` // of a node
	Absent int64 `json:"absent" metric:"gauge"`
}

// A witness learns from calls who is alive. Its methods take their own lock.
type witness interface {
	answered(addr string, from Peer, s status)
	failed(addr string, f fault)

	// replaced reports that another node now answers at p's address.
	replaced(p Peer)

	// shuns reports whether a call to addr would probably cost a timeout.
	shuns(addr string) bool
}

// A caller is what a node and a client share: it makes calls and runs lookups.
type caller struct {
	transport transport.Transport
	clock     coopcache.Clock
	timeout   time.Duration
	witness   witness

	lookups, lookupErrors, hops  atomic.Int64
	calls, callErrors, malformed atomic.Int64
}

var (
	errOut      = errors.New("the node is in no ring")
	errJoining  = errors.New("the node is still joining")
	errReplaced = errors.New("another node has the address")
)

// call sends an encoded request, and tells the witness how it went.
func (c *caller) call(ctx context.Context, addr string, head []byte, timeout time.Duration) (reply, error) {
	if err := ctx.Err(); err != nil {
		return reply{}, err
	}
	c.calls.Add(1)
	msg, err := c.transport.Call(ctx, addr, transport.Request{
		Service: transport.ServiceDHT,
		Timeout: timeout,
		Message: transport.Message{Head: head},
	})
	var rep reply
	if err == nil {
		if rep, err = decodeReply(msg.Head); err != nil {
			c.malformed.Add(1)
		} else if rep.status == statusOut {
			err = errOut
		}
	}
	if err != nil {
		c.blame(ctx, addr, err, timeout)
		return reply{}, fmt.Errorf("asking %q: %w", addr, err)
	}
	c.witness.answered(addr, rep.from, rep.status)
	return rep, nil
}

// blame holds a failure against a peer only if it had a fair chance to answer.
func (c *caller) blame(ctx context.Context, addr string, err error, timeout time.Duration) {
	if errors.Is(ctx.Err(), context.Canceled) || errors.Is(err, coopcache.ErrClosed) {
		return
	}
	c.callErrors.Add(1)
	f, timedOut := faultRefused, errors.Is(err, transport.ErrTimeout)
	switch {
	case ctx.Err() != nil, errors.Is(err, context.DeadlineExceeded) && !timedOut,
		errors.Is(err, transport.ErrOverloaded), timedOut && timeout < c.timeout:
		f = faultUnclear
	case timedOut:
		f = faultHung
	}
	c.witness.failed(addr, f)
}

// callPeer is call for a peer whose ID is known.
func (c *caller) callPeer(ctx context.Context, p Peer, head []byte, timeout time.Duration) (reply, error) {
	rep, err := c.call(ctx, p.Addr, head, timeout)
	if err == nil && rep.from != p {
		c.witness.replaced(p)
		return reply{}, fmt.Errorf("asking %q: %w", p.Addr, errReplaced)
	}
	return rep, err
}

// each runs f(0) to f(n-1) at once, and to their end.
func (c *caller) each(ctx context.Context, n int, f func(ctx context.Context, i int)) {
	if n == 0 {
		return
	}
	c.transport.Each(ctx, n, func(ctx context.Context, i int) bool {
		f(ctx, i)
		return false
	})
}

// tell sends q to all of addrs at once. Only the witness learns how it went.
func (c *caller) tell(ctx context.Context, addrs []string, q request) {
	head := q.encode()
	c.each(ctx, len(addrs), func(ctx context.Context, i int) { _, _ = c.call(ctx, addrs[i], head, c.timeout) })
}

// count adds a user's lookup to the statistics.
func (c *caller) count(route Route, err error) (Route, error) {
	c.lookups.Add(1)
	if err != nil {
		c.lookupErrors.Add(1)
		return Route{}, err
	}
	c.hops.Add(int64(route.Hops))
	return route, nil
}

func (c *caller) stats() Stats {
	return Stats{
		Lookups:      c.lookups.Load(),
		LookupErrors: c.lookupErrors.Load(),
		Hops:         c.hops.Load(),
		Calls:        c.calls.Load(),
		CallErrors:   c.callErrors.Load(),
		Malformed:    c.malformed.Load(),
	}
}
