package httpcache_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/coopcache/coopcache/httpcache"
)

// echoing is an origin whose cacheable body is what it makes of the request.
func echoing(describe func(*http.Request) string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), cacheable)
		fmt.Fprint(w, describe(r))
	}
}

// byRequestURI is the target that oxy's proxy sends.
func byRequestURI(r *http.Request) string {
	u, _ := url.ParseRequestURI(r.RequestURI)
	return u.RequestURI()
}

func requestFor(host, target string) *http.Request {
	r := httptest.NewRequest(http.MethodGet, target, nil)
	r.Host = host
	return r
}

func TestAbsoluteTargetKeepsItsQueryBehindABalancer(t *testing.T) {
	for _, backend := range []string{"", "/", "/p"} {
		cached := newCache(t, httpcache.Config{}).Handler(echoing(byRequestURI))
		h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.URL = &url.URL{Scheme: "http", Host: "backend.test", Path: backend}
			cached.ServeHTTP(w, r)
		})
		wantBody(t, viewRequest(h, requestFor("site.test", "http://site.test/p?other")), "/p?other")
		wantBody(t, viewRequest(h, requestFor("site.test", "/p")), "/p")
	}
}

func TestSpellingsThatShareAKeyLookAlikeToTheHandler(t *testing.T) {
	byRawPath := func(r *http.Request) string { return r.URL.RawPath + " " + r.URL.Path } // as chi and echo route
	for _, describe := range []func(*http.Request) string{byRawPath, byRequestURI} {
		for odd, usual := range map[string]string{"/%61/é": "/a/%C3%A9", "/a%2Fb|": "/a%2Fb%7C"} {
			h := newCache(t, httpcache.Config{}).Handler(echoing(describe))
			viewRequest(h, requestFor("site.test", odd))
			wantBody(t, viewRequest(h, requestFor("site.test", usual)), describe(requestFor("site.test", usual)))
		}
	}
}

func TestSitesThatShareABackendsNameAreKeptApart(t *testing.T) {
	for _, name := range []string{"balancer that renames Host", "Transport under a Rewrite that forwards"} {
		site := func(r *http.Request) string { return r.Header.Get("X-Forwarded-Host") }
		c := newCache(t, httpcache.Config{})
		public := serve(t, wirings[name](t, c, echoing(site)))
		for _, host := range []string{"a.test", "b.test", "a.test", "b.test"} {
			wantBody(t, ask(t, public, "/", "Host: "+host), host)
		}
		wantEqual(t, "hits", c.Stats().Hits+c.Stats().Collapsed, 2)
	}
}

func TestPurgeCoversWhatAnAbsoluteTargetStored(t *testing.T) {
	c := newCache(t, httpcache.Config{})
	h := wirings["Transport under a Rewrite"](t, c, numbered(cacheable))
	wantBody(t, viewRequest(h, requestFor("site.test", "http://site.test/p")), "1")
	wantEqual(t, "Purge", c.Purge(t.Context(), "http://site.test/p"), nil)
	wantBody(t, viewRequest(h, requestFor("site.test", "/p")), "2")
}
