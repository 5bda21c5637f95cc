package httpcache_test

import (
	"net/http"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/coopcache/coopcache/httpcache"
)

// A wiring puts a cache and an origin behind a public server with TLS.
type wiring func(t *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler

func address(t *testing.T, h http.Handler) *url.URL {
	u, err := url.Parse(serve(t, h).URL)
	if err != nil {
		t.Fatal(err)
	}
	return u
}

func rewriting(to *url.URL, rt http.RoundTripper, forwarded bool) http.Handler {
	return &httputil.ReverseProxy{Transport: rt, Rewrite: func(r *httputil.ProxyRequest) {
		if r.SetURL(to); forwarded {
			r.SetXForwarded()
		}
	}}
}

var wirings = map[string]wiring{
	"terminator that keeps Host": func(t *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler {
		return httputil.NewSingleHostReverseProxy(address(t, c.Handler(origin)))
	},
	"terminator that adds the port": func(t *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler {
		to := address(t, c.Handler(origin))
		return &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(to); r.Out.Host = r.In.Host + ":443" }}
	},
	"balancer that renames Host": func(t *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler {
		return rewriting(address(t, c.Handler(origin)), nil, true)
	},
	"balancer that replaces the URL": func(_ *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler {
		cached := c.Handler(origin)
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r = r.WithContext(r.Context())
			r.URL = &url.URL{Scheme: "http", Host: "backend.test:8000"}
			cached.ServeHTTP(w, r)
		})
	},
	"handler that names the backend": func(_ *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler {
		cached := c.Handler(origin)
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.URL.Scheme, r.URL.Host, r.Host = "http", "backend.test", "backend.test"
			cached.ServeHTTP(w, r)
		})
	},
	"nginx with only proxy_pass": func(_ *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler {
		cached := c.Handler(origin)
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.Host, r.TLS, r.ProtoMajor, r.ProtoMinor = "127.0.0.1:8000", nil, 1, 0
			cached.ServeHTTP(w, r)
		})
	},
	"Transport under a Director": func(t *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler {
		relay := httputil.NewSingleHostReverseProxy(address(t, origin))
		relay.Transport = c.Transport(nil)
		return relay
	},
	"Transport under a Rewrite": func(t *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler {
		return rewriting(&url.URL{Scheme: "http", Host: address(t, origin).Host, Path: "/base"}, c.Transport(nil), false)
	},
	"Transport under a Rewrite that forwards": func(t *testing.T, c *httpcache.Cache, origin http.Handler) http.Handler {
		return rewriting(address(t, origin), c.Transport(nil), true)
	},
}

func eachWiring(t *testing.T, test func(t *testing.T, c *httpcache.Cache, do func(method, path string) result)) {
	for name, wire := range wirings {
		t.Run(name, func(t *testing.T) {
			c, page := newCache(t, httpcache.Config{}), numbered(cacheable)
			public := serveHTTP2(t, wire(t, c, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodGet {
					page(w, r)
					return
				}
				w.Header().Set("Location", "https://site.test/p?b")
				w.WriteHeader(http.StatusCreated)
			})))
			test(t, c, func(method, path string) result {
				return exchange(public.Client().Transport, newRequest(t.Context(), method, public.URL+path, "Host: site.test"))
			})
		})
	}
}

func TestPurgeOfThePublicURLWorksInEveryWiring(t *testing.T) {
	eachWiring(t, func(t *testing.T, c *httpcache.Cache, do func(method, path string) result) {
		both := func() string { return do(http.MethodGet, "/p?a").body + do(http.MethodGet, "/p?b").body }
		wantEqual(t, "at first", both()+both(), "1212")
		wantEqual(t, "Purge", c.Purge(t.Context(), "https://site.test/p?a"), nil)
		wantEqual(t, "after the purge", both()+both(), "3232")
	})
}

func TestHTTPSLocationInvalidatesBehindATerminator(t *testing.T) {
	eachWiring(t, func(t *testing.T, _ *httpcache.Cache, do func(method, path string) result) {
		wantBody(t, do(http.MethodGet, "/p?b"), "1")
		do(http.MethodPost, "/p")
		wantBody(t, do(http.MethodGet, "/p?b"), "2")
	})
}
