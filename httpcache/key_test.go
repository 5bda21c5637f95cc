package httpcache_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/httpcache"
)

func view(h http.Handler, target string, fields ...string) result {
	r := httptest.NewRequest(http.MethodGet, target, nil)
	setFields(r.Header, fields...)
	return viewRequest(h, r)
}

func viewRequest(h http.Handler, r *http.Request) result {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return result{status: w.Code, header: w.Header(), body: w.Body.String()}
}

func TestOnlyEquivalentURLsShareAResponse(t *testing.T) {
	long := "http://a.test/" + strings.Repeat("x", 20_000)
	h := httpcache.Handler(newMemory(t, 1<<20, nil), numbered(cacheable))
	for i, same := range [][]string{
		{"http://a.test/", "http://A.TEST:80/", "http://a.test"},
		{"https://a.test/", "https://a.test:443/"},
		{"http://a.test:443/"},
		{"http://b.test/"},
		{"http://a.test/?"},
		{"http://a.test/?a=1"},
		{"http://a.test/a/b"},
		{"http://a.test/a%2Fb"},
		{"http://a.test/a%3Fb"},
		{"http://a.test/a?b"},
		{"http://a.test/a%00v"},
		{long + "1", long + "1"},
		{long + "2"},
	} {
		for _, target := range same {
			wantBody(t, view(h, target), fmt.Sprint(i+1))
		}
	}
}

func TestPlainRequestForAnHTTPSURLIsNotStored(t *testing.T) {
	h := httpcache.Handler(newMemory(t, 1<<20, nil), numbered(cacheable))
	r := httptest.NewRequest(http.MethodGet, "https://a.test/", nil)
	r.TLS = nil
	viewRequest(h, r)
	wantBody(t, view(h, "https://a.test/"), "2")
}

func TestOneServerCannotSpeakForAnothersHost(t *testing.T) {
	g := newRig(t, roundTripper, httpcache.Config{}, numbered(cacheable))
	other := serve(t, numbered(cacheable, "From: other"))
	ask := func(server string) result {
		return exchange(g.client.Transport, newRequest(t.Context(), http.MethodGet, server+"/", "Host: site.test"))
	}
	for range 2 {
		wantEqual(t, "From", ask(other.URL).header.Get("From"), "other")
		wantEqual(t, "From", ask(g.url).header.Get("From"), "")
	}
	g.wantAsked(1)
	wantEqual(t, "Purge", g.cache.Purge(t.Context(), "http://site.test/"), nil)
	wantBody(t, ask(g.url), "2")
}

func TestVarySelectsByRequestFields(t *testing.T) {
	h := httpcache.Handler(newMemory(t, 1<<20, nil), numbered(cacheable, "Vary: accept-encoding, Foo", "Vary: Cookie, Bar, Accept-Language"))
	classes := [][][]string{
		{{}, {"Other: 1"}},
		{{"Foo:"}},
		{{"Foo: a, b"}, {"Foo: a,b"}, {"Foo: a", "Foo: b"}},
		{{"Foo: b, a"}},
		{{"Foo: A, b"}},
		{{"Bar: a, b"}},
		{{"Foo: a", "Bar: b"}},
		{{"Cookie: a=1, 2"}},
		{{"Cookie: a=1,2"}},
		{{"Accept-Encoding: gzip, br"}, {"Accept-Encoding: BR,gzip"}},
		{{"Accept-Language: en, de"}, {"Accept-Language: EN,de"}},
		{{"Accept-Language: de, en"}},
	}
	for range 2 {
		for i, same := range classes {
			for _, fields := range same {
				wantBody(t, view(h, pageURL, fields...), fmt.Sprint(i+1))
			}
		}
	}
}

func TestFieldNamedInConnectionPoisonsNoVariant(t *testing.T) {
	g := newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), cacheable, "Vary: Accept-Language")
		fmt.Fprint(w, r.Header.Get("Accept-Language"))
	})
	wantBody(t, g.get("/", "Accept-Language: de", "Connection: Accept-Language"), "")
	wantBody(t, g.get("/", "Accept-Language: de", "Connection: keep-alive"), "de")
	wantEqual(t, "hit", g.get("/", "Accept-Language: de", "Connection: close").hit(), true)
}

func TestOriginMayChangeItsVary(t *testing.T) {
	page := numbered(cacheable)
	vary := "A"
	h := httpcache.Handler(newMemory(t, 1<<20, nil), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Vary", vary)
		page(w, r)
	}))
	view(h, pageURL, "A: 1", "B: 1")
	vary = "B"
	wantBody(t, view(h, pageURL, "A: 2", "B: 1"), "2")
	wantBody(t, view(h, pageURL, "A: 3", "B: 1"), "2")
	vary = ""
	wantBody(t, view(h, pageURL, "A: 2", "B: 2"), "3")
	wantBody(t, view(h, pageURL, "A: 1", "B: 1"), "3")
}

func TestOneVariantTooManyDropsTheOldest(t *testing.T) {
	g := newRig(t, middleware, httpcache.Config{MaxVariants: 3}, numbered(cacheable, "Vary: A"))
	for i := range 10 {
		g.get("/", fmt.Sprint("A: ", i))
	}
	for i := 7; i < 10; i++ {
		wantBody(t, g.get("/", fmt.Sprint("A: ", i)), fmt.Sprint(i+1))
	}
	wantEqual(t, "dropped", g.cache.Stats().VariantsDropped, 7)
	wantEqual(t, "variants in the store", evict(t, g.memory, func(key string) bool { return strings.Contains(key, "\x00v") }), 3)
}

func TestKeyAndVariantHooksAreCoveredByOnePurge(t *testing.T) {
	g := newRig(t, middleware, httpcache.Config{
		Key:     func(u *url.URL) string { u.RawQuery = ""; return u.String() },
		Variant: func(r *http.Request) string { return r.Header.Get("Country") },
	}, numbered(cacheable))
	wantBody(t, g.get("/"), "1")
	wantBody(t, g.get("/?a", "Country: se"), "2")
	wantBody(t, g.get("/?b", "Country: no"), "3")
	wantBody(t, g.get("/?c", "Country: se"), "2")
	wantEqual(t, "Purge", g.cache.Purge(t.Context(), g.url+"/?d"), nil)
	wantBody(t, g.get("/", "Country: no"), "4")
	wantBody(t, g.get("/", "Country: se"), "5")
}
