package origin

import (
	"context"
	"fmt"
	"net/http"
	"sync"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// errVisitOver is the result of work that a request can no longer wait for.
var errVisitOver = fmt.Errorf("httpcache: the request that the fetch belonged to is over: %w", context.Canceled)

// A Visit is one client's request, as the wrapped handler depends on it. The
// handler runs on other goroutines, and borrows the client's ResponseWriter.
//
// Routers lend a handler state that they use again for the next request. So a
// visit is bound unless the handler is known to need none: its handler runs
// once at a time, and the request stays in [Visit.Wait] until that has returned.
// A nil Visit, that of a RoundTripper, is not bound.
type Visit struct {
	w       http.ResponseWriter
	interim bool // the client understands 1xx responses
	bound   bool

	borrowers sync.WaitGroup

	mu       sync.Mutex
	returned bool          // the writer is no longer to be had
	over     bool          // no more work may start
	cancels  []func()      // of the bound work so far
	busy     int           // how much of it still runs
	idle     chan struct{} // closed when busy falls to zero
	last     *capture      // the handler's latest call
	routes   routeState
}

// NewVisit returns the visit of a request.
func NewVisit(w http.ResponseWriter, r *http.Request, bound bool) *Visit {
	return &Visit{w: w, interim: TakesInterim(r), bound: bound}
}

// Bound reports whether the request must wait for the work that it starts.
func (v *Visit) Bound() bool { return v != nil && v.bound }

// borrow calls f with the client's writer, unless that has been taken back.
func (v *Visit) borrow(f func(w http.ResponseWriter) error) error {
	v.mu.Lock()
	returned := v.returned
	if !returned {
		v.borrowers.Add(1)
	}
	v.mu.Unlock()
	if returned {
		return http.ErrNotSupported
	}
	defer v.borrowers.Done()
	return f(v.w)
}

// TakeBack ends the loan of the client's writer.
func (v *Visit) TakeBack() {
	if v == nil {
		return
	}
	v.mu.Lock()
	v.returned = true
	v.mu.Unlock()
	v.borrowers.Wait()
}

// Go runs work that may call the handler, and that cancel would end.
func (v *Visit) Go(pool *work.Pool, cancel, f func()) error {
	if v.Bound() && !v.begin(cancel) {
		return errVisitOver
	}
	if !pool.Go(func() { defer v.end(); f() }) {
		v.end()
		return coopcache.ErrClosed
	}
	return nil
}

func (v *Visit) begin(cancel func()) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.over {
		return false
	}
	if v.busy++; v.busy == 1 {
		v.idle, v.cancels = make(chan struct{}), v.cancels[:0]
	}
	v.cancels = append(v.cancels, cancel)
	return true
}

func (v *Visit) end() {
	if !v.Bound() {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.busy--; v.busy == 0 {
		close(v.idle)
	}
}

// takeTurn makes w the one call of a bound handler. An earlier call is cancelled
// and not waited out, as it may itself be waiting for this client to read on.
func (v *Visit) takeTurn(w *capture) {
	if !v.bound {
		return
	}
	v.mu.Lock()
	before := v.last
	v.last = w
	v.mu.Unlock()
	if before != nil {
		before.cancel()
		<-before.done
		v.rewindRoutes()
	}
}

// Unused reports whether a bound handler has not been called yet, nor is about to be.
func (v *Visit) Unused() bool {
	if !v.Bound() {
		return false
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.idle == nil
}

// Reconnect connects the writer of a handler that has panicked to the client's.
// Echo keeps that writer, and its recovery middleware writes the error page there.
func (v *Visit) Reconnect() {
	if !v.Bound() {
		return
	}
	v.mu.Lock()
	w := v.last
	v.mu.Unlock()
	if w == nil {
		return
	}
	select {
	case <-w.done:
		if work.IsPanic(w.err) {
			w.header, w.handedBack = v.w.Header(), v.w
		}
	default:
	}
}

// Idle returns a channel that is closed when the bound work has ended, or nil if none runs.
func (v *Visit) Idle() <-chan struct{} {
	if !v.Bound() {
		return nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.busy == 0 {
		return nil
	}
	return v.idle
}

// Cancel ends the bound work, and lets no more begin.
func (v *Visit) Cancel() {
	v.mu.Lock()
	v.over = true
	cancels := v.cancels
	v.mu.Unlock()
	for _, cancel := range cancels {
		cancel()
	}
}

// Wait returns when the bound work has ended.
func (v *Visit) Wait() {
	if idle := v.Idle(); idle != nil {
		<-idle
	}
}
