package peers

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/transport"
)

// A Caller sends requests, and keeps each peer's health from how they end.
type Caller struct {
	Run       *run.Run
	Self      *Peer
	Transport transport.Transport
	Service   transport.Service

	// Serve answers this node's calls to itself, for which nothing is sent.
	Serve func(context.Context, protocol.Frame) (protocol.Frame, error)

	// These are for tracing, and may be nil.
	StartSpan func(ctx context.Context, op, key, addr string) (context.Context, func(error))
	Inject    func(context.Context) string

	Counts struct{ Reads, Writes, Background, Errors atomic.Int64 }

	monitor *Monitor
}

// Call sends req to p and returns its reply.
func Call[Q protocol.Request[R], R any](ctx context.Context, c *Caller, p *Peer, req Q, timeout time.Duration) (reply R, err error) {
	in, err := c.call(ctx, p, req.Frame(), timeout)
	if err != nil {
		return reply, err
	}
	return req.Reply(in), nil
}

// Read is Call for a request that a client waits for. It notes a peer that is slow or overloaded.
func Read[Q protocol.Request[R], R any](ctx context.Context, c *Caller, p *Peer, req Q) (R, error) {
	began := c.Run.Now()
	p.reads.Add(1)
	reply, err := Call(ctx, c, p, req, c.Run.Timeout)
	p.reads.Add(-1)
	if now := c.Run.Now(); err == nil && now-began > c.Run.Timeout/4 {
		p.slowUntil.Store(now + c.Run.VouchTime)
	}
	return reply, err
}

// Strained reports whether p is slow or overloaded.
func (c *Caller) Strained(p *Peer) bool {
	until := p.slowUntil.Load()
	return until > 0 && c.Run.Now() < until || p.reads.Load() >= StrainedCalls
}

// Greeting says who this node is.
func (c *Caller) Greeting() protocol.Greeting {
	return protocol.Greeting{ID: c.Self.ID, Addr: c.Self.Addr, Life: c.Run.Life}
}

// Each is Transport.Each for functions that all run to their end.
func (c *Caller) Each(ctx context.Context, count int, f func(ctx context.Context, i int)) {
	switch count {
	case 0:
	case 1:
		f(ctx, 0)
	default:
		c.Transport.Each(ctx, count, func(ctx context.Context, i int) bool { f(ctx, i); return false })
	}
}

func (c *Caller) call(ctx context.Context, p *Peer, req protocol.Frame, timeout time.Duration) (reply protocol.Frame, err error) {
	if p == c.Self {
		return c.Serve(ctx, req)
	}
	c.counter(&req).Add(1)
	if c.StartSpan != nil {
		var end func(error)
		ctx, end = c.StartSpan(ctx, protocol.OpNames[req.Kind], req.Key, p.Addr)
		defer func() { end(err) }()
	}
	if c.Inject != nil {
		req.Trace = c.Inject(ctx)
	}
	c.monitor.send(p, &req)
	// A large value is given time to travel at 16 MiB in each Timeout.
	timeout += c.Run.Timeout / 16 * time.Duration(len(req.Obj.Value)>>20)
	began := c.Run.Now()
	in, err := c.Transport.Call(ctx, p.Addr, transport.Request{Service: c.Service, Timeout: timeout, Message: req.Encode()})
	if err == nil {
		err = reply.Decode(in)
	}
	if err == nil {
		err = c.check(p, req.Kind, &reply)
	}
	if err == nil {
		p.move(Late, Well)
		if p.callback.Load() != int32(working) {
			p.callback.Store(int32(working))
		}
	} else if ctx.Err() == nil {
		c.failed(p, err, began, timeout)
	}
	return reply, err
}

func (c *Caller) counter(req *protocol.Frame) *atomic.Int64 {
	switch req.Kind {
	case protocol.OpInvalidate:
		return &c.Counts.Writes
	case protocol.OpGet, protocol.OpAcquire, protocol.OpWait, protocol.OpRelease, protocol.OpHolds, protocol.OpBatch:
		if !req.AsGet().Restore {
			return &c.Counts.Reads
		}
	}
	return &c.Counts.Background
}

// check refuses a reply that must not pass for a witness's word, or for the confirmation of a write.
func (c *Caller) check(p *Peer, op protocol.Kind, reply *protocol.Frame) error {
	if !reply.Kind.IsAnswer() {
		return fmt.Errorf("the node at %s answered operation %d with status %d; it may be of another release", p.Addr, op, reply.Kind)
	}
	// The address of a member that is down may pass to another, which must not count twice.
	if reply.ID != "" && p.ID != "" && reply.ID != p.ID {
		if !p.Down() && !p.misnamed.Swap(true) {
			c.Run.Log.Error("array member has another ID than the list gives it; every node's list must spell it alike", "member", p.ID, "its_id", reply.ID)
		}
		return fmt.Errorf("the node at %s is %q, not %q", p.Addr, reply.ID, p.ID)
	}
	return c.monitor.answered(p, op, reply)
}

func (c *Caller) failed(p *Peer, err error, began, timeout time.Duration) {
	if c.Counts.Errors.Add(1); !errors.Is(err, transport.ErrOverloaded) {
		p.failedAt.Store(c.Run.Now())
		p.callback.Store(int32(failing))
	}
	switch now := c.Run.Now(); {
	case errors.Is(err, transport.ErrOverloaded):
		p.slowUntil.Store(now + c.Run.VouchTime)
	case now-began > 2*timeout: // this process was stopped, so the peer is not to blame
	case errors.Is(err, transport.ErrTimeout) && timeout < c.Run.Timeout && p.move(Well, Late): // a round gives up sooner than a read
		p.slowUntil.Store(now + c.Run.VouchTime)
	case p.ID != "" && p.becomeSick() && !p.Down():
		c.Run.Log.Warn("array member is not answering", "member", p.ID, "error", err)
	}
}
