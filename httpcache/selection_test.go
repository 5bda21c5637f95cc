package httpcache_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

var siteURLs = strings.Fields(`http://a.test/img/1 http://a.test/img/2?v=1 https://a.test/img/3 http://a.test/imgs/1 http://a.test:8080/img/1
	http://a.test:443/img/4 http://a.test/ http://b.test/img/1 http://a.test.example/img/1`)

// refetched asks for each of siteURLs, and returns the numbers of those that reach the origin.
func (f *fleet) refetched() (numbers string) {
	for i, url := range siteURLs {
		f.cost()
		f.do(f.t.Context(), i, http.MethodGet, url)
		if requests, _ := f.cost(); requests > 0 {
			numbers += fmt.Sprint(i)
		}
	}
	return numbers
}

func (f *fleet) purge(query string) {
	f.t.Helper()
	selections, err := httpcache.ParseSelections(query)
	for _, s := range selections {
		err = errors.Join(err, f.members[2].Invalidate(f.t.Context(), s))
	}
	if err != nil {
		f.t.Fatal(err)
	}
}

func TestPurgeCoversItsSelectionAndNoMore(t *testing.T) {
	for _, soft := range []string{"", "&soft=1"} {
		eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
			f.origin.serve("page", cacheable, `Etag: "1"`, "Surrogate-Key: all", `Cache-Groups: "group"`)
			f.refetched()
			for _, c := range [][2]string{
				{"prefix=http://a.test/img/", "0125"}, {"prefix=https://A.test:443/img*", "01235"}, {"prefix=/img/1", "0478"},
				{"prefix=http://a.test/img/2%3Fv", "1"}, {"prefix=http://a.test", "012356"}, {"prefix=/nothing", ""},
				{"host=a.test", "0123456"}, {"host=a.test:8080", "4"}, {"host=B.test:443", "7"}, {"all=1", "012345678"},
				{"url=/img/1", "0478"}, {"url=/img/2", ""}, {"url=https://a.test:443/img/1", "0"}, {"url=https://a.test/img/4", "5"},
				{"tag=all", "012345678"}, {"tag=group", "012345678"}, {"tag=al", ""}, {"host=b.test&url=/", "67"},
			} {
				f.purge(c[0] + soft)
				if strings.HasPrefix(c[0], "host") {
					f.restart()
				}
				wantEqual(t, c[0]+soft, f.refetched(), c[1])
			}
			wantEqual(t, "at the end", f.refetched(), "")
		})
	}
}

func TestSoftPurgeKeepsAResponseForValidationAndErrors(t *testing.T) {
	for _, query := range []string{"url=" + pageURL, "tag=news", "prefix=/p", "host=example.test", "all=1"} {
		eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
			body, fields := content(1, 5000), []string{"Cache-Control: s-maxage=600", `Etag: "1"`, tagged}
			f.origin.serve(body, fields...)
			f.get(0)
			f.purge(query + "&soft=1")
			wantEqual(t, "fresh", f.members[0].Fresh(t.Context(), pageURL), false)
			f.origin.failWith(http.StatusServiceUnavailable)
			f.get(0).want(t, body, 0)
			f.origin.serve(body, fields...)
			f.cost()
			wantEqual(t, "validated", strings.Contains(f.get(1).cacheStatus(), "fwd=stale; fwd-status=304"), true)
			wantEqual(t, "hit", f.get(1).hit(), true)
			f.wantCost(1, 0)

			f.purge(query + "&soft=1")
			f.purge(query)
			f.origin.failWith(http.StatusServiceUnavailable)
			wantEqual(t, "after a hard purge", f.get(0).status, http.StatusServiceUnavailable)
		})
	}
}

func TestPurgesAtOnceAllHoldAndCoverNoMore(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		const n = 300 // several pages of the list
		url := func(i int) string { return fmt.Sprint("http://a.test/", i, "/page") }
		for i := range n {
			f.do(t.Context(), i, http.MethodGet, url(i))
		}
		var purges sync.WaitGroup
		for i := 1; i < n; i++ {
			purges.Go(func() {
				wantEqual(t, "Invalidate", f.members[i%3].Invalidate(t.Context(), httpcache.Selection{Prefix: fmt.Sprint("/", i, "/")}), nil)
			})
		}
		purges.Wait()
		f.restart()
		for i := range n {
			wantEqual(t, url(i), f.do(t.Context(), i, http.MethodGet, url(i)).hit(), i == 0)
		}
	})
}

func isPinned(key string) bool { return strings.HasPrefix(key, "\x00pin/") }

func TestLossOfTheListOfPurgesUndoesNone(t *testing.T) {
	for name, lost := range map[string]func(string) bool{
		"all":    isPinned,
		"a page": func(key string) bool { return isPinned(key) && strings.HasSuffix(key, "page/1") },
	} {
		memory, page := newMemory(t, 1<<20, nil), numbered(cacheable)
		first := newCache(t, httpcache.Config{Cache: memory})
		view(first.Handler(page), pageURL)
		for i := range 400 {
			prefix := fmt.Sprint("/other/", i)
			if i == 200 {
				prefix = "/page"
			}
			wantEqual(t, "Invalidate", first.Invalidate(t.Context(), httpcache.Selection{Prefix: prefix}), nil)
		}
		wantEqual(t, name, evict(t, memory, lost) > 0, true)
		second := newCache(t, httpcache.Config{Cache: memory})
		for _, c := range []*httpcache.Cache{second, first, second} {
			wantBody(t, view(c.Handler(page), pageURL), "2")
		}
	}
}

func TestListOfPurgesIsBounded(t *testing.T) {
	memory := newMemory(t, 64<<20, nil)
	c := newCache(t, httpcache.Config{Cache: memory})
	h := c.Handler(numbered(cacheable))
	for i := range 4000 {
		wantEqual(t, "Invalidate", c.Invalidate(t.Context(), httpcache.Selection{Prefix: fmt.Sprintf("/%01900d", i)}), nil)
		if i%100 == 0 {
			view(h, pageURL)
			wantEqual(t, "hit", view(h, pageURL).hit(), true)
		}
	}
	if n := evict(t, memory, isPinned); n > 515 {
		t.Errorf("the list takes %d objects", n)
	}
}

func TestHitInAnArrayMakesNoCallForTheListOfPurges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, node := range newArray(t, "a", "b", "c") {
			c := newCache(t, httpcache.Config{Cache: node})
			h := c.Handler(numbered(cacheable))
			view(h, pageURL)
			wantEqual(t, "Invalidate", c.Invalidate(t.Context(), httpcache.Selection{Prefix: "/other"}), nil)
			view(h, pageURL)
			before := node.Stats()
			for range 10 {
				wantEqual(t, "hit", view(h, pageURL).hit(), true)
			}
			after := node.Stats()
			wantEqual(t, "reads that this node answered itself", after.LocalHits+after.HotHits-before.LocalHits-before.HotHits, after.Reads-before.Reads)
		}
	})
}

type mixedArray struct{ coopcache.Cache }

func (mixedArray) Outdated() []string { return []string{"n2"} }

func TestPurgeThatAnOlderMemberWouldIgnoreIsRefused(t *testing.T) {
	c := newCache(t, httpcache.Config{Cache: mixedArray{newMemory(t, 1<<20, nil)}})
	for _, s := range []httpcache.Selection{{Prefix: "/"}, {Host: "a.test"}, {All: true}, {URL: "/page"}, {URL: pageURL, Soft: true}, {Tag: "a", Soft: true}} {
		if err := c.Invalidate(t.Context(), s); !errors.Is(err, httpcache.ErrOutdated) || !strings.Contains(err.Error(), "n2") {
			t.Errorf("%+v: got %v", s, err)
		}
	}
	wantEqual(t, "by URL", c.Invalidate(t.Context(), httpcache.Selection{URL: pageURL}), nil)
	wantEqual(t, "by tag", c.Invalidate(t.Context(), httpcache.Selection{Tag: "a"}), nil)
}

func TestPurgeThatCannotMatchIsRefused(t *testing.T) {
	c := newCache(t, httpcache.Config{})
	for query, hint := range map[string]string{
		"": "nothing", "all=0": "nothing", "soft=1": "nothing", "prefix=": "nothing", "all=yes": "1 or 0", "url=/a?b=1&c=2": "%26",
		"url=http://a.test/img/*": "prefix=", "url=/img/*.png": "prefix=", "prefix=/*/img": "wildcard", "prefix=*": "wildcard", "url=a.test/page": "absolute",
		"host=*.a.test": "one name", "host=https://a.test": "no scheme", "host=a.test/img": "path", "url=http://bücher.test/": "xn--", "prefix=/%25zz": "escaped",
		"prefix=http://a.test/%23/shop": "%23", "url=/find%3Fq=a+b": "space", "url=http://a.test/find%3Fq=a%20b": "space",
	} {
		selections, err := httpcache.ParseSelections(query)
		for _, s := range selections {
			err = c.Invalidate(t.Context(), s)
		}
		if !errors.Is(err, httpcache.ErrInvalid) || !strings.Contains(err.Error(), hint) {
			t.Errorf("%q: got %v, want an error with %q", query, err, hint)
		}
	}
	view(c.Handler(numbered(cacheable)), "http://a.test/*")
	wantEqual(t, "a stored URL with *", c.Invalidate(t.Context(), httpcache.Selection{URL: "http://a.test/*"}), nil)
}

func FuzzSelections(f *testing.F) {
	f.Add("prefix=http://a.test/%2Fb|*&soft=1&host=[::1]:80&url=/a%3Fb&tag=t&all=1")
	c := newCache(f, httpcache.Config{})
	f.Fuzz(func(t *testing.T, query string) {
		selections, _ := httpcache.ParseSelections(query)
		for _, s := range selections {
			if err := c.Invalidate(t.Context(), s); err != nil && !strings.Contains(s.URL, "*") {
				t.Fatalf("%+v was parsed, and then refused: %v", s, err)
			}
		}
	})
}

func TestPurgeByPrefixWorksInEveryWiring(t *testing.T) {
	eachWiring(t, func(t *testing.T, c *httpcache.Cache, do func(method, path string) result) {
		both := func() string { return do(http.MethodGet, "/img/a").body + do(http.MethodGet, "/css/a").body }
		both()
		wantEqual(t, "prefix", c.Invalidate(t.Context(), httpcache.Selection{Prefix: "https://site.test/img/"}), nil)
		wantEqual(t, "after the prefix", both(), "32")
		wantEqual(t, "host", c.Invalidate(t.Context(), httpcache.Selection{Host: "site.test"}), nil)
		wantEqual(t, "after the host", both(), "45")
	})
}

func TestPurgeOfAPathFollowsTheKeyHook(t *testing.T) {
	c := newCache(t, httpcache.Config{Key: func(u *url.URL) string { u.RawQuery = ""; return u.String() }})
	h := c.Handler(numbered(cacheable))
	view(h, pageURL+"?a")
	for i, s := range []httpcache.Selection{{URL: "/page?b"}, {URL: pageURL + "?b", Soft: true}, {Prefix: "/page?a"}} {
		wantEqual(t, "Invalidate", c.Invalidate(t.Context(), s), nil)
		wantBody(t, view(h, pageURL+"?a"), fmt.Sprint(i+2))
	}
}

func TestUnsafeResponseInvalidatesTheGroupsOfItsOwnHost(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		f.origin.serve("page", cacheable, `Cache-Groups: "a", "top news";p=1`, `Cache-Group-Invalidation: "top news"`)
		f.refetched()
		wantEqual(t, "after safe requests", f.refetched(), "")
		f.do(t.Context(), 0, http.MethodPost, "http://b.test/form")
		wantEqual(t, "after a POST", f.refetched(), "7")
	})
}

func TestResponseWithThousandsOfTagsIsStoredAndPurged(t *testing.T) {
	var tags strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&tags, " product-%030d", i)
	}
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		f.origin.serve("page", cacheable, "Surrogate-Key:"+tags.String())
		f.get(0)
		wantEqual(t, "hit", f.get(1).hit(), true)
		f.purge(fmt.Sprintf("tag=product-%030d", 1999))
		wantEqual(t, "hit after the purge", f.get(1).hit(), false)
	})
}

func TestPurgeOfAGroupCoversAResponseOfTheFirstRelease(t *testing.T) {
	for _, soft := range []bool{false, true} {
		memory := newMemory(t, 1<<20, nil)
		old := record.Record{Kind: record.KindResponse, ID: 1, Response: rfc.Response{
			Status: http.StatusOK, Received: time.Now(), Lifetime: time.Hour, Fields: field.Encode(http.Header{"Cache-Groups": {`"a", "news"`}}),
		}}
		wantEqual(t, "Put", memory.Put(t.Context(), pageURL, old.Object()), nil)
		c := newCache(t, httpcache.Config{Cache: memory})
		wantEqual(t, "fresh at first", c.Fresh(t.Context(), pageURL), true)
		wantEqual(t, "Invalidate", c.Invalidate(t.Context(), httpcache.Selection{Tag: "news", Soft: soft}), nil)
		wantEqual(t, fmt.Sprint("fresh after a purge with Soft ", soft), c.Fresh(t.Context(), pageURL), false)
	}
}

// A lossyArray misses some reads, as a member does when the owner's answer is lost.
type lossyArray struct {
	coopcache.Cache
	misses atomic.Int64
}

func (a *lossyArray) Get(ctx context.Context, key string) (coopcache.Object, error) {
	obj, err := a.Cache.Get(ctx, key)
	if err == nil && isPinned(key) && a.misses.Add(-1) >= 0 {
		return coopcache.Object{}, coopcache.ErrNotFound
	}
	return obj, err
}

func TestOneLostReadDoesNotMakeAPurgeEmptyTheCache(t *testing.T) {
	array := &lossyArray{Cache: newMemory(t, 1<<20, nil)}
	c := newCache(t, httpcache.Config{Cache: array})
	h := c.Handler(numbered(cacheable))
	view(h, pageURL)
	for range 4 {
		array.misses.Store(1)
		wantEqual(t, "Invalidate", c.Invalidate(t.Context(), httpcache.Selection{Prefix: "/other"}), nil)
		wantBody(t, view(h, pageURL), "1")
	}
}
