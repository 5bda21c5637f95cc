package cluster

import "context"

// Hooks let a tracer follow a request across the array. Each may be nil. They run
// under no lock, on many goroutines at once.
type Hooks struct {
	// Start is called as a span begins. The work is done with the context that it
	// returns, and then end, which must not be nil, is called with the result.
	Start func(ctx context.Context, span Span) (_ context.Context, end func(error))

	// Inject returns the trace context to send with a call, such as a W3C
	// traceparent. It is cut at 4,096 bytes.
	Inject func(ctx context.Context) string

	// Extract adds what the caller's Inject returned to the context of a handler.
	Extract func(ctx context.Context, trace string) context.Context
}

// A Span is one piece of work.
type Span struct {
	Kind SpanKind
	Op   string // the method in lower case, "load", or the name of a message
	Key  string // "" where the work is not about one key
	Peer string // the other node's address, where known
}

// A SpanKind says which part a node plays in a [Span].
type SpanKind string

// The kinds of span.
const (
	SpanRequest SpanKind = "request" // Get, Fetch, Refresh, Put, Delete, "get_many" or "fetch_many"
	SpanLoad    SpanKind = "load"    // a loader
	SpanCall    SpanKind = "call"    // a call to a peer, also from the background
	SpanServe   SpanKind = "serve"   // the answer to one
)

func (h *Hooks) start(ctx context.Context, s Span) (context.Context, func(error)) {
	if h.Start == nil {
		return ctx, func(error) {}
	}
	return h.Start(ctx, s)
}

func (h *Hooks) startLoad(ctx context.Context, key string) (context.Context, func(error)) {
	return h.start(ctx, Span{Kind: SpanLoad, Op: "load", Key: key})
}

// startCall returns nil if calls are not traced.
func (h *Hooks) startCall() func(ctx context.Context, op, key, addr string) (context.Context, func(error)) {
	if h.Start == nil {
		return nil
	}
	return func(ctx context.Context, op, key, addr string) (context.Context, func(error)) {
		return h.Start(ctx, Span{Kind: SpanCall, Op: op, Key: key, Peer: addr})
	}
}
