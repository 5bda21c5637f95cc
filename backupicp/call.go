package backupicp

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/wire"
	"github.com/coopcache/coopcache/transport"
)

// A caller sends messages straight to stations, for a proxy or for a home.
type caller struct {
	transport transport.Transport
	timeout   time.Duration
	suspect   func(addr string) // tells the router of a station that does not answer
}

func checkCalls(t transport.Transport, timeout time.Duration) error {
	if t == nil {
		return fmt.Errorf("%w: backupicp: Transport is required", coopcache.ErrConfig)
	}
	if timeout < 0 {
		return fmt.Errorf("%w: backupicp: Timeout is %v; want a positive duration, or 0 for the default", coopcache.ErrConfig, timeout)
	}
	return nil
}

func (c *caller) call(ctx context.Context, to dht.Peer, req Message) (Message, error) {
	raw, err := c.transport.Call(ctx, to.Addr, transport.Request{Service: transport.ServiceBackup, Timeout: c.timeout, Message: req.Encode()})
	if err != nil {
		if ctx.Err() == nil && (errors.Is(err, transport.ErrUnreachable) || errors.Is(err, transport.ErrTimeout)) {
			c.suspect(to.Addr)
		}
		return Message{}, err
	}
	reply, err := Decode(raw)
	if err != nil {
		return Message{}, err
	}
	fits := reply.Op == OpDone
	if req.Op == OpLookup {
		fits = reply.Op == OpHit || reply.Op == OpMiss
	}
	if !fits || reply.Name != req.Name {
		return Message{}, fmt.Errorf("backupicp: %w: the reply from %q is not to this request", wire.ErrMalformed, to.Addr)
	}
	return reply, nil
}

// askSet sends a Lookup to every member of a replication set at once. It
// returns the first hit and the index of its sender, or -1.
func (c *caller) askSet(ctx context.Context, set []dht.Peer, name Name) (hit Message, from int) {
	var first sync.Once
	from = -1
	c.transport.Each(ctx, len(set), func(ctx context.Context, i int) bool {
		reply, err := c.call(ctx, set[i], Message{Op: OpLookup, Replica: true, Name: name})
		if err != nil || reply.Op != OpHit {
			return false
		}
		first.Do(func() { hit, from = reply, i })
		return true
	})
	return hit, from
}
