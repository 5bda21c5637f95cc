package typed

import "context"

// Hooks let a tracer follow a cache's work. They run under no lock, on many goroutines at once.
type Hooks struct {
	// Start is called as a span begins, and may be nil. The work is done with the context
	// that it returns, and then end, which must not be nil, is called with the result.
	Start func(ctx context.Context, span Span) (_ context.Context, end func(error))
}

// A Span is one piece of work.
type Span struct {
	Cache string // Config.Name
	Op    Op
	Keys  int // how many it is about
}

// An Op is the kind of work in a [Span].
type Op string

// The kinds of work.
const (
	OpGet     Op = "get"
	OpGetMany Op = "get_many"
	OpPut     Op = "put"
	OpDelete  Op = "delete"
	OpClear   Op = "clear"
	OpLoad    Op = "load"    // a call of Load or LoadMany
	OpRefresh Op = "refresh" // in the background, with the values of the context of the read that caused it
)

func (c *Cache[V]) start(ctx context.Context, op Op, keys int) (context.Context, func(error)) {
	if c.cfg.Hooks.Start == nil {
		return ctx, func(error) {}
	}
	return c.cfg.Hooks.Start(ctx, Span{Cache: c.cfg.Name, Op: op, Keys: keys})
}
