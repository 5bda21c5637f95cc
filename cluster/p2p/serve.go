package p2p

import (
	"context"
	"fmt"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/transport"
)

// handle answers another client. It makes no call, so no message can start a loop.
func (c *Client) handle(ctx context.Context, msg transport.Message) (transport.Message, error) {
	q, err := decodeRequest(msg)
	if err != nil {
		return transport.Message{}, fmt.Errorf("p2p: %w", err)
	}
	c.schemes.note(q.scheme, q.from)
	rep, err := c.answer(ctx, &q)
	if err != nil {
		return transport.Message{}, err
	}
	if c.cfg.Scheme == Popular && (q.op == opAsk || q.op == opGet) {
		rep.hints = c.hints.AppendHints(c.ledger.delegates.AppendHints(nil))
	}
	rep.scheme = c.cfg.Scheme
	return rep.encode(), nil
}

func (c *Client) answer(ctx context.Context, q *request) (reply, error) {
	for _, n := range q.notices {
		if c.ledger != nil {
			c.ledger.note(n)
		} else if n.kind == noticeHas {
			c.locator.saw(n.id, n.addr)
		}
	}
	switch {
	case q.op == opNotify:
		return reply{status: statusDone}, nil
	case q.op == opGet:
		return c.answerGet(ctx, q), nil
	case c.ledger == nil && differ(q.scheme, c.cfg.Scheme):
		return reply{status: statusAlone}, nil // unlike an error, a reply tells the asker this client's scheme
	case c.ledger == nil:
		return reply{}, fmt.Errorf("p2p: this client's scheme is %s, in which it is no object's home", c.cfg.Scheme)
	}
	return c.answerAsHome(q), nil
}

// answerGet is the client's work as a delegate, or as the holder of a lease.
func (c *Client) answerGet(ctx context.Context, q *request) reply {
	c.locator.saw(q.id, q.from)
	var rep reply
	// A flight stores its item before it ends, so looking in this order misses neither.
	f := c.copies.flight(q.key)
	it, ok := c.copies.get(q.key, q.stale)
	if !ok && f != nil && q.flags&flagLoad != 0 {
		switch ended := c.await(ctx, f); {
		case !ended && f.loading.Load() > 0:
			return reply{status: statusPending}
		case ended && f.verdict == private:
			return reply{status: statusAlone}
		case ended && f.obj.Tier == coopcache.TierOrigin:
			rep.flags = flagLoaded
		}
		it, ok = c.copies.get(q.key, q.stale)
	}
	if !ok || it.signature == nil && len(c.cfg.ProxyKeys) > 0 {
		return reply{status: statusMiss}
	}
	if c.busy(q) {
		if addr, ok := c.crowds.Distribute(q.id); ok && addr != q.from {
			c.counts.busyReferrals.Add(1)
			return reply{status: statusRefer, addrs: []string{addr}}
		}
	}
	if !c.mayUpload(q.key, it.value) {
		return reply{status: statusMiss}
	}
	c.crowds.Add(q.id, q.from)
	rep.status, rep.item = statusHit, it
	return rep
}

// pollTime is how long a client holds another's request while it loads.
func (c *Client) pollTime() time.Duration { return max(min(c.cfg.Timeout, c.cfg.MaxWait)/2, 1) }

// await reports whether f ends within the time of one poll.
func (c *Client) await(ctx context.Context, f *flight) bool {
	ctx, cancel := loop.WithTimeout(ctx, c.cfg.Clock, c.pollTime())
	defer cancel()
	select {
	case <-f.done:
		return true
	case <-ctx.Done():
		return false
	}
}

// busy counts a request for an object that the client has. Those that it refers
// on count too, so it stays busy for as long as the crowd lasts.
func (c *Client) busy(q *request) bool {
	return c.cfg.BusyAfter > 0 && c.crowds.Request(q.id) > float64(c.cfg.BusyAfter)
}
