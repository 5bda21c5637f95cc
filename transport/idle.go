package transport

import "time"

// idleSweeps is the number of sweeps in one IdleTimeout.
const idleSweeps = 8

// An idler is a connection that can be closed while it has no calls.
type idler interface {
	idleSince() (since time.Time, idle bool)
	retire() bool // false if it is in use again
}

func (t *TCP) sweepLoop() {
	tick := time.NewTicker(t.cfg.IdleTimeout / idleSweeps)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			t.sweep()
		case <-t.life.Done():
			return
		}
	}
}

// sweep gives up what has not been used. The listener waits twice as long as
// the caller, who can hang up with no request in flight.
func (t *TCP) sweep() {
	t.workers.dismissIdle()
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	for addr, c := range t.outbound {
		if since, idle := c.idleSince(); idle && now.Sub(since) >= t.cfg.IdleTimeout && c.retire() {
			delete(t.outbound, addr)
		}
	}
	for c := range t.inbound {
		if since, idle := c.idleSince(); idle && now.Sub(since)/2 >= t.cfg.IdleTimeout && c.retire() {
			delete(t.inbound, c)
		}
	}
}

// retireOldest closes the connection that has been idle longest.
func retireOldest[C idler](conns []C) (oldest C, ok bool) {
	var oldestSince time.Time
	for _, c := range conns {
		if since, idle := c.idleSince(); idle && (!ok || since.Before(oldestSince)) {
			oldest, oldestSince, ok = c, since, true
		}
	}
	return oldest, ok && oldest.retire()
}
