package transport

import (
	"errors"
	"fmt"
	"sync"
	"time"
)

// Past either of these, no request is read until the caller has read some replies.
const (
	maxQueuedFrames = 1024
	maxQueuedBytes  = 4 << 20
)

// An inbound is a connection on which this node answers.
type inbound struct {
	tcp   *TCP
	wire  *wireConn
	queue *sendQueue

	mu      sync.Mutex
	calls   int   // requests that handlers have
	bytes   int64 // their size
	retired bool
	seen    uint64 // wire.progress when idleSince last looked
	seenAt  time.Time
}

func (c *inbound) run() {
	t := c.tcp
	t.stats.connsIn.Add(1)
	defer t.stats.connsIn.Add(-1)
	defer t.forget(c)
	written := make(chan struct{})
	t.tasks.Go(func() {
		defer close(written)
		if c.queue.drain(c.wire) != nil {
			c.wire.socket.Close()
			c.queue.discard()
		}
	})
	defer c.queue.discard()

	if err := c.readRequests(); errors.Is(err, errBadFrame) {
		t.stats.malformed.Add(1)
		t.log.Warn("transport: bad frame from a caller", "peer", c.wire.socket.RemoteAddr(), "error", err)
		c.queue.push(textFrame(kindError, 0, err.Error()))
		c.queue.close()
		select {
		case <-written:
			c.wire.linger()
		case <-time.After(lingerTimeout):
		}
	}
}

func (c *inbound) readRequests() error {
	for {
		c.queue.awaitRoom(maxQueuedFrames, maxQueuedBytes)
		h, err := c.wire.frames.header()
		switch {
		case err != nil:
		case h.kind == kindRequest && h.id == 0:
			err = fmt.Errorf("%w: a request has ID 0, want 1 or more", errBadFrame)
		case h.kind == kindRequest:
			err = c.readRequest(h)
		case h.kind == kindPing:
			c.queue.push(frame{kind: kindPong})
			_, err = c.wire.frames.payload(h)
		default:
			err = misplaced(h.kind)
		}
		if err != nil {
			return err
		}
	}
}

// readRequest takes a place only once the whole request has come, so that a
// caller who stops halfway leaves a connection that counts as idle.
func (c *inbound) readRequest(h header) error {
	f, err := c.wire.frames.payload(h)
	if err != nil {
		return err
	}
	if why := c.enter(f.size()); why != "" {
		c.tcp.stats.refused.Add(1)
		c.queue.push(textFrame(kindRefusal, f.id, why))
		return nil
	}
	c.tcp.stats.served.Add(1)
	j := &job{conn: c, request: f}
	j.ctx.parent, j.ctx.deadline = c.tcp.life, time.Now().Add(time.Duration(f.millis)*time.Millisecond)
	c.tcp.workers.start(j)
	return nil
}

// enter takes a place for a request, or says why there is none.
func (c *inbound) enter(size int64) (refusal string) {
	cfg := &c.tcp.cfg
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.retired:
		return "the connection is closing"
	case c.calls >= cfg.MaxCalls:
		return fmt.Sprintf("%d requests are under way on this connection (MaxCalls)", cfg.MaxCalls)
	case c.bytes+size > cfg.MaxConnBytes:
		return fmt.Sprintf("this connection's requests would hold over %d bytes (MaxConnBytes)", cfg.MaxConnBytes)
	case c.tcp.running.Add(1) > int64(cfg.MaxHandlers):
		c.tcp.running.Add(-1)
		return tooManyHandlers(cfg.MaxHandlers)
	}
	c.calls++
	c.bytes += size
	return ""
}

// leave frees a request's place and queues its answer, if any, in one step: the
// caller's next request finds the place free, and retire cannot come between.
func (c *inbound) leave(size int64, answer *frame) {
	t := c.tcp
	t.running.Add(-1)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.calls--
	c.bytes -= size
	switch {
	case answer.kind == 0:
		t.stats.repliesDropped.Add(1)
	case answer.size() <= headerSize+maxErrorSize:
		c.queue.push(*answer)
	case !c.queue.pushWithin(*answer, t.cfg.MaxConnBytes-c.bytes):
		t.stats.repliesDropped.Add(1)
		why := fmt.Sprintf("reply dropped: this connection would hold over %d bytes (MaxConnBytes)", t.cfg.MaxConnBytes)
		c.queue.push(textFrame(kindError, answer.id, why))
	}
}

func (c *inbound) idleSince() (time.Time, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if progress := c.wire.progress.Load(); progress != c.seen || c.calls > 0 {
		c.seen, c.seenAt = progress, time.Now()
	}
	return c.seenAt, c.calls == 0 && c.queue.empty()
}

// retire closes with a refusal, so that a request already on its way is known not to have run.
func (c *inbound) retire() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.calls > 0 {
		return false
	}
	c.retired = true
	c.queue.push(textFrame(kindRefusal, 0, "the connection was idle, and is closed"))
	c.queue.close()
	_ = c.wire.socket.SetReadDeadline(time.Now().Add(lingerTimeout)) // fails only if it has closed already
	return true
}
