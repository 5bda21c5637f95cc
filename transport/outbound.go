package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
)

// errRetired means that nothing was sent, and that the call needs a new connection.
var errRetired = errors.New("transport: connection retired")

// An outbound is a connection on which this node calls. It takes calls from the
// start, and their requests wait in its queue while it dials.
type outbound struct {
	tcp    *TCP
	addr   string
	queue  *sendQueue
	life   context.Context
	end    context.CancelFunc
	failed atomic.Bool // err is set, and it and backoff no longer change

	mu      sync.Mutex
	wire    *wireConn // nil while dialling
	err     error
	backoff backoff
	pending map[uint64]*waiter
	lastID  uint64
	seenID  uint64 // lastID when idleSince last looked
	seenAt  time.Time
	probe   *time.Timer // not nil while a ping is out
}

// A waiter is the caller's end of a call. Whoever takes it out of pending sends it one result.
type waiter struct {
	result chan result
	timer  *time.Timer
}

type result struct {
	msg Message
	err error
}

var waiters = sync.Pool{New: func() any { return &waiter{result: make(chan result, 1)} }}

func newOutbound(t *TCP, addr string, past backoff) *outbound {
	c := &outbound{tcp: t, addr: addr, queue: newSendQueue(), backoff: past, pending: map[uint64]*waiter{}, seenAt: time.Now()}
	c.life, c.end = context.WithCancel(t.life)
	return c
}

func (c *outbound) call(ctx context.Context, req Request, timeout time.Duration, dialed bool) (Message, error) {
	w := waiters.Get().(*waiter)
	defer waiters.Put(w)
	id, err := c.enter(w, dialed)
	if err != nil {
		return Message{}, err
	}
	c.queue.push(frame{kind: kindRequest, service: req.Service, millis: toMillis(timeout), id: id, Message: req.Message})
	if w.timer == nil {
		w.timer = time.NewTimer(timeout)
	} else {
		w.timer.Reset(timeout)
	}
	defer w.timer.Stop()

	select {
	case r := <-w.result:
		return r.msg, r.err
	case <-ctx.Done():
		err = ctx.Err()
	case <-w.timer.C:
		err = timeoutError(c.addr, timeout)
	}
	if c.take(id) == nil {
		r := <-w.result
		return r.msg, r.err
	}
	c.queue.withdraw(id)
	if !errors.Is(err, context.Canceled) {
		c.startProbe()
	}
	return Message{}, err
}

func (c *outbound) enter(w *waiter, dialed bool) (id uint64, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.err != nil && c.backoff.pause == 0:
		return 0, errRetired
	case c.err != nil:
		return 0, c.err
	case c.backoff.stalled != nil && !dialed:
		return 0, c.backoff.stalled
	case len(c.pending) >= c.tcp.cfg.MaxCalls:
		return 0, fmt.Errorf("%w: %d calls to %s are under way (MaxCalls)", ErrOverloaded, len(c.pending), c.addr)
	}
	c.lastID++
	c.pending[c.lastID] = w
	return c.lastID, nil
}

func (c *outbound) take(id uint64) *waiter {
	c.mu.Lock()
	defer c.mu.Unlock()
	w := c.pending[id]
	delete(c.pending, id)
	return w
}

// spent reports whether the connection has failed and its back-off is over.
func (c *outbound) spent() bool { return c.failed.Load() && !time.Now().Before(c.backoff.until) }

func (c *outbound) run() {
	w, err := c.tcp.dial(c.life, c.addr)
	if err != nil {
		c.fail(err)
		return
	}
	defer w.socket.Close()
	c.tcp.stats.connsOut.Add(1)
	defer c.tcp.stats.connsOut.Add(-1)
	c.mu.Lock()
	if c.err == nil {
		c.wire, c.backoff = w, backoff{}
	}
	c.mu.Unlock()
	c.tcp.tasks.Go(func() {
		if err := c.queue.drain(w); err != nil {
			c.fail(err)
		}
	})
	if err = c.readReplies(w); errors.Is(err, errBadFrame) {
		c.tcp.stats.malformed.Add(1)
		c.tcp.log.Warn("transport: bad frame from a peer", "peer", c.addr, "error", err)
	}
	c.fail(err)
}

func (c *outbound) readReplies(w *wireConn) error {
	for {
		f, err := w.frames.frame()
		var r result
		switch {
		case err != nil:
			return err
		case f.kind == kindReply:
			r.msg = f.Message
		case f.kind == kindPong:
			continue
		case f.kind != kindError && f.kind != kindRefusal:
			return misplaced(f.kind)
		case f.id == 0:
			return farewell(f, c.addr)
		case f.kind == kindRefusal:
			r.err = peerError(ErrOverloaded, c.addr, string(f.Head))
		default:
			r.err = peerError(ErrRemote, c.addr, string(f.Head))
		}
		if waiter := c.take(f.id); waiter != nil {
			waiter.result <- r
		}
	}
}

// startProbe tells a slow handler from a peer that is frozen or cut off, whose
// connection TCP would keep for many minutes.
func (c *outbound) startProbe() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.wire == nil || c.probe != nil || c.err != nil {
		return
	}
	before := c.wire.progress.Load()
	c.queue.push(frame{kind: kindPing})
	c.probe = time.AfterFunc(c.tcp.cfg.DialTimeout, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.probe = nil
		if c.err == nil && c.wire.progress.Load() == before {
			c.failLocked(fmt.Errorf("%w: no answer to a ping in %v", errSilent, c.tcp.cfg.DialTimeout))
		}
	})
}

func (c *outbound) fail(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failLocked(cause)
}

// failLocked ends the connection and its calls. One that worked until it broke
// gets no back-off, since the peer may only have restarted.
func (c *outbound) failLocked(cause error) {
	if c.err != nil {
		return
	}
	c.err = c.explain(cause)
	if errors.Is(cause, errRetired) {
		c.backoff = backoff{}
	} else if c.wire == nil || errors.Is(cause, errSilent) {
		c.backoff = c.backoff.after(cause, c.err)
	}
	c.failed.Store(true)
	for _, w := range c.pending {
		w.result <- result{err: c.err}
	}
	if c.probe != nil {
		c.probe.Stop()
	}
	c.pending, c.wire = nil, nil
	c.queue.discard()
	c.end()
}

// explain turns a cause into one of Call's errors. It keeps only the cause's
// text: a dial that timed out must not match the caller's own DeadlineExceeded.
func (c *outbound) explain(cause error) error {
	switch {
	case c.tcp.life.Err() != nil:
		return coopcache.ErrClosed
	case errors.Is(cause, ErrUnreachable), errors.Is(cause, ErrOverloaded):
		return cause
	case errors.Is(cause, io.EOF):
		return fmt.Errorf("%w: %s closed the connection", ErrUnreachable, c.addr)
	}
	return fmt.Errorf("%w: %s: %s", ErrUnreachable, c.addr, cause.Error())
}

// idleSince dates the last call by when it is noticed, to keep the clock off the path of a call.
func (c *outbound) idleSince() (time.Time, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.seenID != c.lastID || len(c.pending) > 0 {
		c.seenID, c.seenAt = c.lastID, time.Now()
	}
	return c.seenAt, len(c.pending) == 0
}

func (c *outbound) retire() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.pending) > 0 {
		return false
	}
	c.failLocked(errRetired)
	return true
}
