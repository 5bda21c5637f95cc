package otelcache

import (
	"cmp"
	"context"
	"net"
	"slices"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/propagation"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/trace"

	"github.com/coopcache/coopcache/cluster"
)

const (
	maxCarried = 4096 // what cluster.Hooks.Inject may return

	// bookkeeping begins the keys that typed and httpcache read beside each of the user's. See docs/formats.md.
	bookkeeping = "\x00pin/"
)

// Array returns the hooks for a [cluster.Config]. Calls between nodes follow the conventions
// for RPC. Those that are part of no trace, such as the nodes' regular rounds, are measured but get no span.
func (in *Instruments) Array() cluster.Hooks {
	return cluster.Hooks{Start: in.startInArray, Inject: in.inject, Extract: in.extract}
}

func (in *Instruments) startInArray(ctx context.Context, s cluster.Span) (context.Context, func(error)) {
	var w work
	switch s.Kind {
	case cluster.SpanCall:
		w = peerWork(ctx, s)
		w.kind, w.duration, w.attrs = trace.SpanKindClient, in.peerCalls, append(w.attrs, serverAttrs(s.Peer)...)
	case cluster.SpanServe:
		w = peerWork(ctx, s)
		w.kind, w.duration = trace.SpanKindServer, in.peerAnswers
	default:
		if strings.HasPrefix(s.Key, bookkeeping) {
			return ctx, func(error) {}
		}
		w = in.operation("array", s.Op)
	}
	r := in.begin(ctx, w)
	return r.ctx, r.end
}

func peerWork(ctx context.Context, s cluster.Span) work {
	method := "coopcache.Array/" + cmp.Or(s.Op, "unknown")
	w := work{attrs: []attribute.KeyValue{semconv.RPCSystemNameKey.String(system), semconv.RPCMethod(method)}}
	if trace.SpanContextFromContext(ctx).IsValid() {
		w.name = method
	}
	return w
}

func serverAttrs(addr string) []attribute.KeyValue {
	host, portText, _ := net.SplitHostPort(addr)
	port, err := strconv.Atoi(portText)
	if err != nil {
		return []attribute.KeyValue{semconv.ServerAddress(addr)}
	}
	return []attribute.KeyValue{semconv.ServerAddress(host), semconv.ServerPort(port)}
}

// inject writes a line "name:value" for each field. The shortest go first, so
// that baggage which does not fit cannot push out the trace itself.
func (in *Instruments) inject(ctx context.Context) string {
	fields := propagation.MapCarrier{}
	in.propagator.Inject(ctx, fields)
	var lines []string
	for name, value := range fields {
		lines = append(lines, name+":"+value+"\n")
	}
	slices.SortFunc(lines, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	var text string
	for _, line := range lines {
		if len(text)+len(line) <= maxCarried {
			text += line
		}
	}
	return text
}

func (in *Instruments) extract(ctx context.Context, text string) context.Context {
	fields := propagation.MapCarrier{}
	for line := range strings.SplitSeq(text, "\n") {
		if name, value, ok := strings.Cut(line, ":"); ok {
			fields[name] = value
		}
	}
	return in.propagator.Extract(ctx, fields)
}
