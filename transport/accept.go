package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"time"
)

const (
	// maxHandshakes bounds the connections that have yet to prove themselves. They
	// are counted apart from MaxConns, so that they cannot push out one that has.
	maxHandshakes = 256

	acceptPause = 100 * time.Millisecond // after an error, such as having no descriptors left
)

func (t *TCP) acceptLoop() {
	handshakes := make(chan struct{}, maxHandshakes)
	for t.life.Err() == nil {
		socket, err := t.listener.Accept()
		if err != nil {
			t.pauseAccepting(err)
			continue
		}
		handshakes <- struct{}{} // frees itself at Close, which ends every handshake
		t.tasks.Go(func() {
			defer socket.Close()
			defer context.AfterFunc(t.life, func() { socket.Close() })()
			c := t.welcome(socket)
			<-handshakes
			if c != nil {
				c.run()
			}
		})
	}
}

func (t *TCP) pauseAccepting(err error) {
	if t.life.Err() != nil {
		return
	}
	t.log.Warn("transport: cannot accept a connection", "error", err)
	select {
	case <-time.After(acceptPause):
	case <-t.life.Done():
	}
}

// welcome returns the connection for a new caller, or tells it why not and returns nil.
func (t *TCP) welcome(socket net.Conn) *inbound {
	w := newWireConn(socket, &t.stats)
	err := w.open(t.life, time.Now().Add(t.cfg.DialTimeout), func(ctx context.Context) error { return w.awaitGreeting(ctx, t.serverTLS) })
	if err != nil {
		t.reject(w, err)
		return nil
	}
	c := &inbound{tcp: t, wire: w, queue: newSendQueue(), seenAt: time.Now()}
	c.queue.push(textFrame(kindHello, 0, helloMagic))
	if !t.admit(c) {
		t.stats.refused.Add(1)
		t.log.Warn("transport: refused a connection at MaxConns", "peer", socket.RemoteAddr(), "max_conns", t.cfg.MaxConns)
		w.turnAway(kindRefusal, fmt.Sprintf("%d connections are in use (MaxConns)", t.cfg.MaxConns))
		return nil
	}
	return c
}

func (t *TCP) reject(w *wireConn, err error) {
	op, fromSocket := errors.AsType[*net.OpError](err)
	if errors.Is(err, io.EOF) || fromSocket && op.Op == "read" && !op.Timeout() || t.life.Err() != nil {
		return // a health check connects, says nothing, and closes or resets
	}
	t.stats.handshakeErrors.Add(1)
	cause := err.Error()
	if fromSocket && op.Op == "remote error" {
		cause += " (the caller refused this node: do both have the same secret, or the same CA?)"
	}
	t.log.Warn("transport: handshake with a caller failed", "peer", w.socket.RemoteAddr(), "error", cause)
	switch {
	case errors.Is(err, errBadFrame), errors.Is(err, errPeerIsPlain), errors.Is(err, errPeerIsTLS):
		w.turnAway(kindError, cause)
	case !isTimeout(err):
		w.linger() // TLS has sent its alert
	}
}

func (w *wireConn) turnAway(kind frameKind, why string) {
	if w.write(textFrame(kind, 0, why)) == nil {
		w.linger()
	}
}

func (t *TCP) admit(c *inbound) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.inbound) >= t.cfg.MaxConns {
		oldest, ok := retireOldest(slices.Collect(maps.Keys(t.inbound)))
		if !ok {
			return false
		}
		delete(t.inbound, oldest)
	}
	t.inbound[c] = struct{}{}
	return true
}

func (t *TCP) forget(c *inbound) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.inbound, c)
}
