package otelcache

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"

	"github.com/coopcache/coopcache/httpcache"
)

const (
	resultKey = attribute.Key("coopcache.result")
	tierKey   = attribute.Key("coopcache.tier")
)

var errAborted = errors.New("the response was aborted")

// Handler is [httpcache.Cache.Handler] with a span for each request, which says how the cache
// answered, and one for each call of next. Put otelhttp's handler outside it for the server's own span.
func (in *Instruments) Handler(cache *httpcache.Cache, next http.Handler) http.Handler {
	return in.handler("request", cache.Handler(in.handler("origin", next)))
}

func (in *Instruments) handler(op string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r, err := in.beginHTTP(req.Context(), op, req.Method), errAborted
		defer func() {
			if op == "request" {
				r.addCacheStatus(w.Header())
			}
			r.end(err)
		}()
		next.ServeHTTP(w, req.WithContext(r.ctx))
		err = nil
	})
}

// Transport is [httpcache.Cache.Transport] with the spans of [Instruments.Handler], which here end
// with the response's header. Give it otelhttp's transport as next to carry the trace to the origin.
func (in *Instruments) Transport(cache *httpcache.Cache, next http.RoundTripper) http.RoundTripper {
	if next == nil {
		next = http.DefaultTransport
	}
	return &transport{in, "request", cache.Transport(&transport{in, "origin", next})}
}

type transport struct {
	in   *Instruments
	op   string
	next http.RoundTripper
}

func (t *transport) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	r := t.in.beginHTTP(req.Context(), t.op, req.Method)
	defer func() {
		if resp != nil {
			if r.add(semconv.HTTPResponseStatusCode(resp.StatusCode)); t.op == "request" {
				r.addCacheStatus(resp.Header)
			}
		}
		r.end(err)
	}()
	return t.next.RoundTrip(req.WithContext(r.ctx))
}

// CloseIdleConnections is for [http.Client.CloseIdleConnections].
func (t *transport) CloseIdleConnections() {
	if closer, ok := t.next.(interface{ CloseIdleConnections() }); ok {
		closer.CloseIdleConnections()
	}
}

var knownMethods = strings.Fields("GET HEAD POST PUT DELETE CONNECT OPTIONS TRACE PATCH QUERY")

func (in *Instruments) beginHTTP(ctx context.Context, op, method string) *running {
	if method == "" {
		method = http.MethodGet
	} else if !slices.Contains(knownMethods, method) {
		method = "_OTHER" // clients must not be able to multiply the metric's series
	}
	w := in.operation("httpcache", op)
	w.attrs = append(w.attrs, semconv.HTTPRequestMethodKey.String(method))
	return in.begin(ctx, w)
}

// addCacheStatus reads this cache's member of Cache-Status, which is the last.
func (r *running) addCacheStatus(h http.Header) {
	members := strings.Join(h.Values("Cache-Status"), ",")
	own := members[strings.LastIndex(members, ",")+1:]
	params := map[string]string{}
	for _, param := range strings.Split(own, ";")[1:] {
		name, value, _ := strings.Cut(strings.TrimSpace(param), "=")
		params[name] = value
	}
	has := func(name string) bool { _, ok := params[name]; return ok }
	result := "miss"
	switch {
	case len(params) == 0:
		result = "none"
	case strings.HasPrefix(params["ttl"], "-"):
		result = "stale"
	case has("hit"):
		result = "hit"
	case has("collapsed"):
		result = "collapsed"
	case params["fwd"] == "bypass" || params["fwd"] == "method":
		result = "bypass"
	case params["fwd-status"] == "304":
		result = "revalidated"
	}
	r.add(resultKey.String(result))
	if r.span != nil && len(params) > 0 {
		r.span.SetAttributes(semconv.HTTPResponseHeader("cache-status", strings.TrimSpace(own)))
		if tier := params["detail"]; tier != "" {
			r.span.SetAttributes(tierKey.String(tier))
		}
	}
}
