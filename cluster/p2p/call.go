package p2p

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

const (
	maxHomes   = 3 // tried for one request, as each fails in turn
	maxAbsent  = 256
	absentTime = 10 * time.Second
)

var errAbsent = fmt.Errorf("%w: it failed in the last %v", transport.ErrUnreachable, absentTime)

func isDown(err error) bool {
	return errors.Is(err, transport.ErrUnreachable) || errors.Is(err, transport.ErrTimeout)
}

// call sends one request. A home asks itself without the network.
func (c *Client) call(ctx context.Context, addr string, q *request) (reply, error) {
	if addr == c.addr && c.ledger != nil {
		q.own, q.unlisted = true, c.listedAt(addr) == ""
		return c.answer(ctx, q)
	}
	timeout := c.cfg.Timeout
	if addr == c.cfg.Proxy && q.op != opNotify {
		timeout = c.cfg.MaxWait
	}
	q.scheme = c.cfg.Scheme
	var rep reply
	msg, err := c.cfg.Transport.Call(ctx, addr, transport.Request{Service: transport.ServiceP2P, Timeout: timeout, Message: q.encode()})
	if err == nil {
		rep, err = decodeReply(msg)
	}
	if err == nil {
		c.schemes.note(rep.scheme, addr)
		c.learn(rep.hints)
		return rep, nil
	}
	if ctx.Err() != nil {
		return reply{}, ctx.Err()
	}
	c.counts.callErrors.Add(1)
	// Only a timeout is worth avoiding. A refusal costs little, and its peer may be back at once.
	if errors.Is(err, transport.ErrTimeout) {
		c.absent.add(addr)
	}
	return reply{}, fmt.Errorf("p2p: calling %s: %w", addr, err)
}

func (c *Client) learn(hints []hint) {
	if c.cfg.Scheme == Popular {
		c.hints.Learn(hints...)
	}
}

// callKeeper sends a request to the key's keeper. When a home is down, the ring names the next.
func (c *Client) callKeeper(ctx context.Context, q *request) (addr string, rep reply, err error) {
	for range maxHomes {
		if addr, err = c.locator.keeper(ctx, q.id); err != nil {
			break
		}
		if c.ledger == nil && q.op == opAsk && c.absent.has(addr) {
			return addr, rep, errAbsent
		}
		if rep, err = c.call(ctx, addr, q); !isDown(err) || c.ledger == nil {
			break
		}
		c.ring.Suspect(addr)
	}
	return addr, rep, err
}

// absentees are the peers that are not asked for objects for a while, because
// they have hung or sent a forgery.
type absentees struct {
	clock coopcache.Clock
	mu    sync.Mutex
	until *recent[string, time.Time]
}

func newAbsentees(clock coopcache.Clock) *absentees {
	return &absentees{clock: clock, until: newRecent[string, time.Time](maxAbsent)}
}

func (a *absentees) add(addr string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.until.set(strings.Clone(addr), a.clock.Now().Add(absentTime))
}

func (a *absentees) has(addr string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	until, ok := a.until.get(addr)
	return ok && a.clock.Now().Before(until)
}
