package httpcache_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
)

func TestNewNamesTheSettingItCannotUse(t *testing.T) {
	m := newMemory(t, 1<<20, nil)
	for name, cfg := range map[string]httpcache.Config{
		"ChunkBytes":      {Cache: m, ChunkBytes: 100},
		"MaxHeaderBytes":  {Cache: m, MaxHeaderBytes: 2 << 20},
		"MaxVariants":     {Cache: m, MaxVariants: -1},
		"StaleIfError":    {Cache: m, StaleIfError: -1},
		"CollapseTimeout": {Cache: m, CollapseTimeout: -1},
		"TargetedFields":  {Cache: m, TargetedFields: []string{"A: b"}},
	} {
		if _, err := httpcache.New(cfg); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), name+" is") {
			t.Errorf("got %v, want an ErrConfig that names %s", err, name)
		}
	}
}

func TestLifetimeHookCannotShareWhatIsPrivate(t *testing.T) {
	page := numbered()
	g := newRig(t, middleware, httpcache.Config{
		Lifetime: func(r *http.Request, _ int, _ http.Header, _ time.Duration) time.Duration {
			d, _ := time.ParseDuration(r.URL.Path[1:])
			return d
		},
	}, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", r.URL.RawQuery)
		page(w, r)
	})
	for path, want := range map[string]string{
		"/1m":             "coopcache; hit; ttl=60; detail=memory",
		"/1m?max-age=600": "coopcache; hit; ttl=60; detail=memory",
		"/-1s?max-age=60": "coopcache; fwd=uri-miss; fwd-status=200; detail=origin",
		"/1m?private":     "coopcache; fwd=uri-miss; fwd-status=200; detail=origin",
	} {
		g.get(path)
		wantEqual(t, path, g.get(path).cacheStatus(), want)
	}
}

func TestWhatTheCacheCannotAnswerGoesToTheOrigin(t *testing.T) {
	c := newCache(t, httpcache.Config{
		Cache:  newMemory(t, 1<<20, nil),
		Bypass: func(r *http.Request) bool { return r.Header.Get("Admin") != "" },
	})
	h := c.Handler(numbered(cacheable))
	view(h, pageURL)
	for _, field := range []string{"Admin: yes", `If-Match: "1"`, "If-Unmodified-Since: " + date(0)} {
		wantEqual(t, field, view(h, pageURL, field).cacheStatus(), "coopcache; fwd=bypass; fwd-status=200; detail=origin")
	}
	wantBody(t, viewRequest(h, httptest.NewRequest(http.MethodGet, pageURL, strings.NewReader("query"))), "5")
	wantBody(t, view(h, pageURL), "1")
	c.Close()
	wantBody(t, view(h, pageURL), "6")
	if diff := cmp.Diff(httpcache.Stats{Hits: 1, Misses: 1, Bypassed: 5, Stored: 1}, c.Stats()); diff != "" {
		t.Error(diff)
	}
}

func TestResponseOverALimitIsServedAndNotStored(t *testing.T) {
	var tags strings.Builder
	for i := range 4097 {
		fmt.Fprint(&tags, " ", i)
	}
	for _, field := range []string{"Large: " + strings.Repeat("x", 1000), "Surrogate-Key:" + tags.String()} {
		g := newRig(t, proxy, httpcache.Config{MaxHeaderBytes: 1000}, numbered(cacheable, field))
		wantBody(t, g.get("/"), "1")
		wantBody(t, g.get("/"), "2")
		wantEqual(t, "uncacheable", g.cache.Stats().Uncacheable, 2)
	}
}

func TestBrokenStoreCostsMissesOnly(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		origin := &file{body: content(1, 50_000)}
		g := newRig(t, f, smallChunks, origin.ServeHTTP)
		g.get("/")
		g.memory.Close()
		wantBody(t, g.get("/"), origin.body)
		wantEqual(t, "POST", g.do(http.MethodPost, "/").status, http.StatusOK)
		wantEqual(t, "errors counted", g.cache.Stats().StoreErrors > 0, true)
		wantEqual(t, "Purge fails", errors.Is(g.cache.Purge(t.Context(), g.url), coopcache.ErrClosed), true)
	})
}

func TestValuesOfAnUnknownFormatAreMissesAndAreReplaced(t *testing.T) {
	page := numbered(cacheable, tagged, "Vary: Accept")
	g := newRig(t, proxy, smallChunks, func(w http.ResponseWriter, r *http.Request) {
		page(w, r)
		fmt.Fprint(w, content(1, 5000))
	})
	g.get("/")
	for _, key := range keys(g.memory) {
		obj, _ := g.memory.Get(t.Context(), key)
		wantEqual(t, "Put", g.memory.Put(t.Context(), key, coopcache.Object{Value: append([]byte{2}, obj.Value[1:]...)}), nil)
	}
	for range 2 {
		wantBody(t, g.get("/"), "2"+content(1, 5000))
	}
}

// A namedTier is a lower tier that answers under a name of its own.
type namedTier struct {
	coopcache.Store
	name coopcache.Tier
}

func (n namedTier) Get(ctx context.Context, key string) (coopcache.Object, error) {
	obj, err := n.Store.Get(ctx, key)
	obj.Tier = n.name
	return obj, err
}

func TestBodyLargerThanMemoryHitsFromALowerTier(t *testing.T) {
	for name, detail := range map[coopcache.Tier]string{coopcache.TierBackup: "backup", "my \"tier\"\n": `"my \"tier\"?"`} {
		lower := namedTier{newMemory(t, 64<<20, nil), name}
		m, err := store.NewMemory(store.Config{MaxBytes: 512 << 10, Tiers: []store.TierConfig{{Store: lower}}})
		if err != nil {
			t.Fatal(err)
		}
		defer m.Close()
		origin := &file{body: content(1, 2<<20)}
		h := httpcache.Handler(m, origin)
		view(h, pageURL)
		r := view(h, pageURL)
		wantBody(t, r, origin.body)
		wantEqual(t, r.cacheStatus(), r.hit() && strings.HasSuffix(r.cacheStatus(), "detail="+detail), true)
		wantEqual(t, "bytes from the origin", origin.sent.Load(), 2<<20)
	}
}

func TestNilCacheIsMemory(t *testing.T) {
	handler := httpcache.Handler(nil, numbered("Cache-Control: max-age=60"))
	for range 2 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
		wantEqual(t, "body", w.Body.String(), "1")
	}
}
