package otelcache

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/trace"

	"github.com/coopcache/coopcache/typed"
)

// Typed returns the hooks for a [typed.Config]. Its calls follow the conventions for
// database clients, as those to Redis or memcached do.
func (in *Instruments) Typed() typed.Hooks {
	return typed.Hooks{Start: func(ctx context.Context, s typed.Span) (context.Context, func(error)) {
		w := work{
			kind: trace.SpanKindClient, duration: in.typedCalls,
			attrs: []attribute.KeyValue{semconv.DBSystemNameKey.String(system), semconv.DBOperationName(string(s.Op))},
		}
		if s.Op == typed.OpLoad || s.Op == typed.OpRefresh {
			w = in.operation("typed", string(s.Op))
		}
		w.name, w.attrs = string(s.Op)+" "+s.Cache, append(w.attrs, semconv.DBCollectionName(s.Cache))
		if s.Keys > 1 {
			w.spanAttrs = []attribute.KeyValue{semconv.DBOperationBatchSize(s.Keys)}
		}
		r := in.begin(ctx, w)
		return r.ctx, r.end
	}}
}
