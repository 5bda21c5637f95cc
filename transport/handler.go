package transport

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/quietlog"
)

const (
	defaultMaxHandlers = 8192
	maxErrorSize       = 1024 // bytes of a handler's error text that reach the caller
)

var errPanic = errors.New("handler panicked")

// A handlerTable holds a node's handlers. Readers take no lock.
type handlerTable struct {
	mu      sync.Mutex
	entries atomic.Pointer[[]handlerEntry]
}

type handlerEntry struct {
	service Service
	handler Handler
}

func (t *handlerTable) get(s Service) Handler {
	if entries := t.entries.Load(); entries != nil {
		for _, e := range *entries {
			if e.service == s {
				return e.handler
			}
		}
	}
	return nil
}

func (t *handlerTable) set(s Service, h Handler) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h != nil && t.get(s) != nil {
		return fmt.Errorf("%w: service %d already has a handler; remove it first, or use another transport", coopcache.ErrConfig, s)
	}
	var entries []handlerEntry
	if old := t.entries.Load(); old != nil {
		entries = slices.DeleteFunc(slices.Clone(*old), func(e handlerEntry) bool { return e.service == s })
	}
	if h != nil {
		entries = append(entries, handlerEntry{s, h})
	}
	t.entries.Store(&entries)
	return nil
}

// serve answers one request. A missing handler, a panic and an oversized reply
// all become errors for the caller.
func (t *handlerTable) serve(ctx context.Context, s Service, req Message, log *quietlog.Logger) (reply Message, err error) {
	h := t.get(s)
	if h == nil {
		return Message{}, fmt.Errorf("no handler for service %d", s)
	}
	defer func() {
		if v := recover(); v != nil {
			log.Error("transport: handler panicked", "service", s, "panic", v, "stack", string(debug.Stack()))
			reply, err = Message{}, errPanic
		}
	}()
	if reply, err = h(ctx, req); err != nil {
		text := err.Error() // here, since the method of a nil pointer may panic too
		return Message{}, errors.New(text[:min(len(text), maxErrorSize)])
	}
	if err := reply.check(); err != nil {
		return Message{}, fmt.Errorf("reply: %w", err)
	}
	return reply, nil
}

func (m Message) check() error {
	if len(m.Head) > MaxHeadSize {
		return fmt.Errorf("%w: message head of %d bytes, the limit is %d", coopcache.ErrTooLarge, len(m.Head), MaxHeadSize)
	}
	if len(m.Body) > MaxBodySize {
		return fmt.Errorf("%w: message body of %d bytes, the limit is %d", coopcache.ErrTooLarge, len(m.Body), MaxBodySize)
	}
	return nil
}

// timeout returns how long the call may take, or why it must not start.
func (r Request) timeout(ctx context.Context, addr string) (time.Duration, error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	if err := r.check(); err != nil {
		return 0, err
	}
	switch {
	case r.Timeout < 0:
		return 0, timeoutError(addr, r.Timeout)
	case r.Timeout == 0:
		return DefaultTimeout, nil
	}
	return r.Timeout, nil
}

func timeoutError(addr string, d time.Duration) error {
	return fmt.Errorf("%w: no reply from %s in %v", ErrTimeout, addr, d)
}

// peerError quotes the peer's text, which may hold any bytes.
func peerError(kind error, addr, text string) error {
	return fmt.Errorf("%w: %s says %q", kind, addr, text)
}

// each is [Transport.Each] on goroutines.
func each(ctx context.Context, n int, f func(context.Context, int) bool) {
	if n <= 0 {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	run := func(i int) {
		if f(ctx, i) {
			cancel()
		}
	}
	var wg sync.WaitGroup
	for i := 1; i < n; i++ {
		wg.Go(func() { run(i) })
	}
	run(0)
	wg.Wait()
}
