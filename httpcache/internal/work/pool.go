// Package work runs the HTTP cache's goroutines, and ends them when it closes.
package work

import (
	"context"
	"log/slog"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// A Pool is the goroutines of one cache, and what they all share.
type Pool struct {
	Clock  coopcache.Clock
	Logger *slog.Logger
	Counts Counts

	group *loop.Group
	open  context.Context // ends with Close
	close context.CancelFunc
}

// NewPool returns a pool that runs nothing yet.
func NewPool(clock coopcache.Clock, logger *slog.Logger) *Pool {
	p := &Pool{Clock: clock, Logger: logger, group: loop.NewGroup(clock)}
	p.open, p.close = context.WithCancel(context.Background())
	return p
}

// Close ends every scope, and waits for the goroutines.
func (p *Pool) Close() {
	p.close()
	p.group.Stop()
}

// Closed reports whether Close has been called.
func (p *Pool) Closed() bool { return p.open.Err() != nil }

// Go runs f on a goroutine that Close waits for, unless Close came first.
func (p *Pool) Go(f func()) bool {
	return p.group.Go(func(context.Context) { f() })
}

// A Scope is the context of work that starts for one client and may come to
// serve others. It ends with Close, and with that client until Unlink is called.
type Scope struct {
	Ctx    context.Context
	Cancel func()
	Unlink func() bool // reports false if the client had already left
}

// NewScope returns a scope with the values of the client's context.
func (p *Pool) NewScope(client context.Context) Scope {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(client))
	forget := context.AfterFunc(p.open, func() { cancel(coopcache.ErrClosed) })
	unlink := context.AfterFunc(client, func() { forget(); cancel(context.Cause(client)) })
	return Scope{Ctx: ctx, Unlink: unlink, Cancel: func() { unlink(); forget(); cancel(nil) }}
}
