// Package otelcache gives OpenTelemetry spans and metrics to a typed cache, an array and an
// HTTP cache. One trace covers the caller, the key's owner and the loader. Keys, values and
// URLs are never recorded. docs/otel.md lists the spans and metrics.
package otelcache

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/propagation"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/semconv/v1.45.0/dbconv"
	"go.opentelemetry.io/otel/semconv/v1.45.0/rpcconv"
	"go.opentelemetry.io/otel/trace"

	"github.com/coopcache/coopcache"
)

const (
	scope  = "github.com/coopcache/coopcache/contrib/otel"
	system = "coopcache"

	partKey      = attribute.Key("coopcache.part")
	operationKey = attribute.Key("coopcache.operation")
)

// Config sets up [Instruments].
type Config struct {
	// TracerProvider and MeterProvider default to the global ones.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider

	// Propagator carries a trace between the nodes of an array. The default is W3C Trace Context.
	Propagator propagation.TextMapPropagator
}

// Instruments make the hooks and wrappers. One set serves any number of caches.
type Instruments struct {
	tracer     trace.Tracer
	meter      metric.Meter
	propagator propagation.TextMapPropagator

	// Durations, in seconds.
	typedCalls, peerCalls, peerAnswers, operations metric.Float64Histogram
}

// New returns instruments that report to the configured providers.
func New(cfg Config) (*Instruments, error) {
	if cfg.TracerProvider == nil {
		cfg.TracerProvider = otel.GetTracerProvider()
	}
	if cfg.MeterProvider == nil {
		cfg.MeterProvider = otel.GetMeterProvider()
	}
	if cfg.Propagator == nil {
		cfg.Propagator = propagation.TraceContext{}
	}
	in := &Instruments{
		tracer:     cfg.TracerProvider.Tracer(scope, trace.WithSchemaURL(semconv.SchemaURL)),
		meter:      cfg.MeterProvider.Meter(scope, metric.WithSchemaURL(semconv.SchemaURL)),
		propagator: cfg.Propagator,
	}
	// The conventions' buckets begin at a millisecond or more, which would put every hit in the first.
	buckets := metric.WithExplicitBucketBoundaries(0.00001, 0.0001, 0.0005, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10)
	typedCalls, err1 := dbconv.NewClientOperationDuration(in.meter, buckets)
	peerCalls, err2 := rpcconv.NewClientCallDuration(in.meter, buckets)
	peerAnswers, err3 := rpcconv.NewServerCallDuration(in.meter, buckets)
	operations, err4 := in.meter.Float64Histogram("coopcache.operation.duration", buckets, metric.WithUnit("s"),
		metric.WithDescription("Duration of loads, refreshes, and requests to an array or an HTTP cache."))
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return nil, err
	}
	in.typedCalls, in.peerCalls, in.peerAnswers, in.operations = typedCalls.Inst(), peerCalls.Inst(), peerAnswers.Inst(), operations
	return in, nil
}

// A work is one span, and one measurement of a duration.
type work struct {
	name      string // "" for no span
	kind      trace.SpanKind
	duration  metric.Float64Histogram
	attrs     []attribute.KeyValue
	spanAttrs []attribute.KeyValue // these have too many values for a metric
}

// operation describes work that no convention covers.
func (in *Instruments) operation(part, op string) work {
	return work{
		name: part + " " + op, kind: trace.SpanKindInternal, duration: in.operations,
		attrs: []attribute.KeyValue{partKey.String(part), operationKey.String(op)},
	}
}

// A running is work that has begun.
type running struct {
	work
	ctx   context.Context
	span  trace.Span // nil if there is none
	began time.Time
}

func (in *Instruments) begin(ctx context.Context, w work) *running {
	r := &running{work: w, ctx: ctx, began: time.Now()}
	if w.name != "" {
		r.ctx, r.span = in.tracer.Start(ctx, w.name, trace.WithSpanKind(w.kind), trace.WithAttributes(w.attrs...), trace.WithAttributes(w.spanAttrs...))
	}
	return r
}

// end takes a miss or a private result for a success.
func (r *running) end(err error) {
	failed := err != nil && !errors.Is(err, coopcache.ErrNotFound) && !errors.Is(err, coopcache.ErrPrivate)
	if failed {
		r.add(semconv.ErrorType(err))
	}
	r.duration.Record(r.ctx, time.Since(r.began).Seconds(), metric.WithAttributes(r.attrs...))
	if r.span != nil {
		if failed {
			r.span.SetStatus(codes.Error, err.Error())
		}
		r.span.End()
	}
}

func (r *running) add(attrs ...attribute.KeyValue) {
	if r.attrs = append(r.attrs, attrs...); r.span != nil {
		r.span.SetAttributes(attrs...)
	}
}
