package otelcache_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	otelcache "github.com/coopcache/coopcache/contrib/otel"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/transport"
	"github.com/coopcache/coopcache/typed"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type rig struct {
	*testing.T
	*otelcache.Instruments
	tracer  trace.Tracer
	spans   *tracetest.SpanRecorder
	metrics *sdkmetric.ManualReader
}

func newRig(t *testing.T, propagator propagation.TextMapPropagator) *rig {
	r := &rig{T: t, spans: tracetest.NewSpanRecorder(), metrics: sdkmetric.NewManualReader()}
	traces := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(r.spans))
	var err error
	r.Instruments, err = otelcache.New(otelcache.Config{
		TracerProvider: traces, MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(r.metrics)), Propagator: propagator,
	})
	must(t, err)
	r.tracer = traces.Tracer("test")
	return r
}

// paths returns each span as the names from its trace's root down to it.
func (r *rig) paths() (paths []string) {
	spans := r.spans.Ended()
	for _, s := range spans {
		path := s.Name()
		for s.Parent().IsValid() {
			i := slices.IndexFunc(spans, func(p sdktrace.ReadOnlySpan) bool { return p.SpanContext().SpanID() == s.Parent().SpanID() })
			if i < 0 {
				r.Fatalf("the parent of %q never ended", path)
			}
			s, path = spans[i], spans[i].Name()+" > "+path
		}
		paths = append(paths, path)
	}
	return paths
}

func (r *rig) wantPaths(want ...string) {
	r.Helper()
	paths := r.paths()
	for _, path := range want {
		if !slices.Contains(paths, path) {
			r.Errorf("no span %q among:\n%s", path, strings.Join(paths, "\n"))
		}
	}
}

// wantSeries checks for series, each written as "name{attributes} value". A histogram's value is its count.
func (r *rig) wantSeries(want ...string) {
	r.Helper()
	var all metricdata.ResourceMetrics
	must(r, r.metrics.Collect(r.Context(), &all))
	var text strings.Builder
	for _, m := range all.ScopeMetrics[0].Metrics {
		line := func(attrs attribute.Set, value any) {
			fmt.Fprintf(&text, "%s{%s} %v\n", m.Name, attrs.Encoded(attribute.DefaultEncoder()), value)
		}
		switch data := m.Data.(type) {
		case metricdata.Histogram[float64]:
			for _, p := range data.DataPoints {
				line(p.Attributes, p.Count)
			}
		case metricdata.Sum[int64]:
			line(data.DataPoints[0].Attributes, data.DataPoints[0].Value)
		case metricdata.Gauge[int64]:
			line(data.DataPoints[0].Attributes, fmt.Sprint("gauge ", data.DataPoints[0].Value))
		}
	}
	for _, series := range want {
		if !strings.Contains(text.String(), series) {
			r.Errorf("no series %s in:\n%s", series, &text)
		}
	}
}

// client starts an array of one member, and returns a client of it.
func (r *rig) client() (node *cluster.Node) {
	net, err := transport.NewNetwork(transport.NetworkConfig{Delay: time.Millisecond})
	must(r, err)
	r.Cleanup(func() { net.Close() })
	for _, addr := range []string{"owner:7000", "client:7000"} {
		tr, err := net.Listen(addr)
		must(r, err)
		n, err := cluster.New(cluster.Config{
			Transport: tr, Members: cluster.Addrs("owner:7000"), Client: addr != "owner:7000", Hooks: r.Array(), Logger: slog.New(slog.DiscardHandler),
		})
		must(r, err)
		r.Cleanup(func() { n.Close() })
		node = n
	}
	time.Sleep(3 * time.Second) // of the bubble's clock
	return node
}

func TestOneTraceCoversTheCallerTheOwnerAndTheLoader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, nil)
		node := r.client()
		users, err := typed.New(typed.Config[string]{
			Cache: node, Name: "users", RefreshAfter: time.Second, Hooks: r.Typed(),
			LoadMany: func(ctx context.Context, keys []string) (map[string]string, error) {
				_, query := r.tracer.Start(ctx, "SELECT")
				defer query.End()
				if keys[0] == "secret-bad" {
					return nil, io.ErrUnexpectedEOF
				}
				return map[string]string{"secret-1": "secret value"}, nil
			},
		})
		must(t, err)
		defer users.Close()

		ctx, root := r.tracer.Start(t.Context(), "root")
		_, _ = users.Get(ctx, "secret-1")
		_, _ = users.Get(ctx, "secret-absent")
		_, _ = users.Get(ctx, "secret-bad")
		time.Sleep(2 * time.Second)
		_, _ = users.GetMany(ctx, []string{"secret-1", "secret-2"})
		time.Sleep(2 * time.Second)
		root.End()

		r.wantPaths(
			"root > get users > array fetch > coopcache.Array/acquire > coopcache.Array/acquire",
			"root > get users > array fetch > array load > load users > SELECT",
			"root > get_many users > array fetch_many > coopcache.Array/batch > coopcache.Array/batch",
			"root > get_many users > refresh users > array refresh > array load > load users > SELECT",
		)
		var failed []string
		for _, s := range r.spans.Ended() {
			if s.SpanContext().TraceID() != root.SpanContext().TraceID() || strings.Contains(fmt.Sprint(s.Attributes()), "secret") {
				t.Errorf("%s is in another trace, or has a key: %v", s.Name(), s.Attributes())
			}
			if s.Status().Code == codes.Error {
				failed = append(failed, s.Name())
			}
		}
		if got := strings.Join(failed, ", "); got != "load users, array load, array fetch, get users" {
			t.Errorf("the spans that failed: %s", got)
		}

		_, err1 := otelcache.Observe(r.Instruments, "typed", users.Stats, attribute.String("cache", users.Name()))
		_, err2 := otelcache.Observe(r.Instruments, "array", node.Stats)
		must(t, errors.Join(err1, err2))
		r.wantSeries(
			"db.client.operation.duration{db.collection.name=users,db.operation.name=get,db.system.name=coopcache} 2\n",
			"db.operation.name=get,db.system.name=coopcache,error.type=*errors.errorString} 1\n",
			"rpc.client.call.duration{rpc.method=coopcache.Array/sync,rpc.system.name=coopcache,server.address=owner,server.port=7000}",
			"rpc.server.call.duration{rpc.method=coopcache.Array/batch,rpc.system.name=coopcache}",
			"coopcache.typed.refreshes{cache=users} 1\n", "coopcache.array.members{} gauge 1\n",
		)
	})
}

func TestLargeBaggageDoesNotPushOutTheTrace(t *testing.T) {
	r := newRig(t, propagation.NewCompositeTextMapPropagator(propagation.Baggage{}, propagation.TraceContext{}))
	for size, wantBaggage := range map[int]int{10: 1, 4050: 0} {
		bag, err := baggage.Parse("tenant=" + strings.Repeat("x", size))
		must(t, err)
		ctx, span := r.tracer.Start(baggage.ContextWithBaggage(t.Context(), bag), "root")
		text := r.Array().Inject(ctx)
		got := r.Array().Extract(t.Context(), text)
		if len(text) > 4096 || trace.SpanContextFromContext(got).SpanID() != span.SpanContext().SpanID() || baggage.FromContext(got).Len() != wantBaggage {
			t.Errorf("baggage of %d bytes: carried %.200q", size, text)
		}
	}
}

func origin(w http.ResponseWriter, req *http.Request) {
	w.Header().Set("Cache-Status", `upstream; hit; detail="a, b"`)
	w.Header().Set("Cache-Control", req.URL.Query().Get("control"))
	w.Header().Set("Etag", `"1"`)
	if req.Header.Get("If-None-Match") != "" {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	_, _ = io.WriteString(w, "body")
}

func TestHTTPSpansSayHowTheCacheAnswered(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(origin))
	defer server.Close()
	for name, status := range map[string]string{"Handler": "", "Transport": ",http.response.status_code=200"} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, nil)
			cache, err := httpcache.New(httpcache.Config{})
			must(t, err)
			for _, line := range []string{"GET max-age=60", "GET max-age=60", "GET no-cache", "GET no-cache", "BREW other"} {
				method, control, _ := strings.Cut(line, " ")
				req, err := http.NewRequestWithContext(t.Context(), method, server.URL+"/?control="+control, nil)
				must(t, err)
				if name == "Handler" {
					r.Handler(cache, http.HandlerFunc(origin)).ServeHTTP(httptest.NewRecorder(), req)
					continue
				}
				resp, err := r.Transport(cache, server.Client().Transport).RoundTrip(req)
				must(t, err)
				_, err = io.Copy(io.Discard, resp.Body)
				must(t, errors.Join(err, resp.Body.Close()))
			}
			must(t, cache.Close())
			_, err = otelcache.Observe(r.Instruments, "http", cache.Stats)
			must(t, err)
			r.wantPaths("httpcache request > httpcache origin")
			r.wantSeries(
				"result=miss,http.request.method=GET"+status+"} 2\n", "result=hit,http.request.method=GET"+status+"} 1\n",
				"result=revalidated,http.request.method=GET"+status+"} 1\n", "result=bypass,http.request.method=_OTHER"+status+"} 1\n",
				"coopcache.http.hits{} 1\n",
			)
		})
	}
}

func TestHTTPTraceReachesTheOwner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, nil)
		cache, err := httpcache.New(httpcache.Config{Cache: r.client()})
		must(t, err)
		r.Handler(cache, http.HandlerFunc(origin)).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/?control=max-age=60", nil))
		must(t, cache.Close())
		paths := r.paths()
		for _, end := range []string{"> httpcache origin", "coopcache.Array/acquire > coopcache.Array/acquire"} {
			if !slices.ContainsFunc(paths, func(p string) bool { return strings.HasPrefix(p, "httpcache request") && strings.HasSuffix(p, end) }) {
				t.Errorf("no span %q among:\n%s", end, strings.Join(paths, "\n"))
			}
		}
	})
}

func TestObserveRefusesWhatIsNoStats(t *testing.T) {
	type odd struct {
		Name string `json:"name"`
	}
	if _, err := otelcache.Observe(newRig(t, nil).Instruments, "odd", func() odd { return odd{} }); !errors.Is(err, coopcache.ErrConfig) {
		t.Errorf("got %v", err)
	}
}
