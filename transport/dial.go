package transport

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
)

// The pause after the nth failure in a row is min(minBackoff << (n-1), maxBackoff), less up to a quarter.
const (
	minBackoff = 50 * time.Millisecond
	maxBackoff = 2 * time.Second
)

var errSilent = errors.New("the peer is silent")

// A backoff is what past failures say about the next connection to a peer.
type backoff struct {
	pause time.Duration
	until time.Time

	// stalled is the last failure, if that took a timeout to find. Then only the
	// call that starts the next attempt waits for it.
	stalled error
}

func (b backoff) after(cause, reported error) backoff {
	next := backoff{pause: min(max(2*b.pause, minBackoff), maxBackoff)}
	next.until = time.Now().Add(next.pause - rand.N(next.pause/4))
	if isTimeout(cause) || errors.Is(cause, errSilent) {
		next.stalled = reported
	}
	return next
}

// connTo returns the connection to addr, and whether this call started it. One
// that has failed stays in the table, to answer for the peer during its back-off.
func (t *TCP) connTo(addr string) (c *outbound, dialed bool, err error) {
	t.mu.RLock()
	c = t.outbound[addr]
	t.mu.RUnlock()
	if t.life.Err() != nil {
		return nil, false, coopcache.ErrClosed
	}
	if c != nil && !c.spent() {
		return c, false, nil
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	var past backoff
	switch c = t.outbound[addr]; {
	case t.life.Err() != nil:
		return nil, false, coopcache.ErrClosed
	case c != nil && !c.spent():
		return c, false, nil
	case c != nil:
		past = c.backoff // fixed once it has failed
	case len(t.outbound) >= t.cfg.MaxConns:
		oldest, ok := retireOldest(slices.Collect(maps.Values(t.outbound)))
		if !ok {
			return nil, false, fmt.Errorf("%w: calls to %d other peers are under way (MaxConns)", ErrOverloaded, t.cfg.MaxConns)
		}
		delete(t.outbound, oldest.addr)
	}
	c = newOutbound(t, addr, past)
	t.outbound[addr] = c
	t.tasks.Go(c.run)
	return c, true, nil
}

// Redial ends the pause that follows failures to reach addr, so that the next call
// connects at once. Use it when the peer is known to be back, as when it has called.
func (t *TCP) Redial(addr string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.outbound[addr]; c != nil && c.failed.Load() {
		delete(t.outbound, addr)
	}
}

// dial returns a connection that closes when ctx ends.
func (t *TCP) dial(ctx context.Context, addr string) (*wireConn, error) {
	t.stats.dials.Add(1)
	dialer := net.Dialer{Deadline: time.Now().Add(t.cfg.DialTimeout)}
	socket, err := dialer.DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { socket.Close() })
	w := newWireConn(socket, &t.stats)
	err = w.open(ctx, dialer.Deadline, func(ctx context.Context) error { return w.greet(ctx, t.clientTLS, addr) })
	if err == nil {
		return w, nil
	}
	if ctx.Err() == nil && !errors.Is(err, ErrOverloaded) {
		t.stats.handshakeErrors.Add(1)
		t.log.Warn("transport: handshake with a peer failed", "peer", addr, "error", err)
	}
	socket.Close()
	return nil, err
}
