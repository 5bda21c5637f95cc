package httpcache_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache"
)

// A site is an origin whose pages have editions. A page's number decides its
// size, and whether it has a validator, a length, variants and a stale window.
type site struct {
	edition, purged [16]atomic.Int64
}

func pageBody(page int, edition int64, language string) string {
	return strings.Repeat(fmt.Sprintf("%d/%04d/%s ", page%10, edition, language), []int{3, 150, 900, 4000}[page%4])
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	page, _ := strconv.Atoi(r.URL.Path[1:])
	edition, language := s.edition[page].Load(), "xx"
	setFields(w.Header(), "Cache-Control: max-age=2", fmt.Sprint("Edition: ", edition), fmt.Sprint("Surrogate-Key: all page", page))
	if page%3 == 0 {
		language = r.Header.Get("Accept-Language")
		setFields(w.Header(), "Vary: Accept-Language", "Cache-Control: stale-while-revalidate=2")
	}
	body := pageBody(page, edition, language)
	time.Sleep(time.Duration(page) * 3 * time.Millisecond)
	w = &slowWriter{ResponseWriter: w}
	switch page / 4 {
	case 0, 1:
		w.Header().Set("Etag", fmt.Sprintf(`"%d%s"`, edition, language))
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(body))
		return
	case 2:
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	fmt.Fprint(w, body)
}

type slowWriter struct{ http.ResponseWriter }

func (w *slowWriter) Write(b []byte) (n int, err error) {
	for n < len(b) && err == nil {
		var m int
		m, err = w.ResponseWriter.Write(b[n:min(n+1500, len(b))])
		n += m
		time.Sleep(time.Millisecond)
	}
	return n, err
}

// A dawdler is a client that takes its time over each write.
type dawdler struct {
	header http.Header
	status int
	body   strings.Builder
	pause  time.Duration
}

func (d *dawdler) Header() http.Header    { return d.header }
func (d *dawdler) WriteHeader(status int) { d.status = status }
func (d *dawdler) Write(b []byte) (int, error) {
	time.Sleep(d.pause)
	return d.body.Write(b)
}

// A flakyStore fails one read or load in so many.
type flakyStore struct {
	coopcache.Cache
	calls atomic.Int64
}

func (f *flakyStore) Get(ctx context.Context, key string) (coopcache.Object, error) {
	if f.calls.Add(1)%97 == 0 {
		return coopcache.Object{}, io.ErrClosedPipe
	}
	return f.Cache.Get(ctx, key)
}

func (f *flakyStore) Refresh(ctx context.Context, key string, stale uint64, load coopcache.Loader) (coopcache.Object, error) {
	if f.calls.Add(1)%97 == 0 {
		return coopcache.Object{}, io.ErrClosedPipe
	}
	return f.Cache.Refresh(ctx, key, stale, load)
}

func (s *site) change(t *testing.T, rng *rand.Rand, c *httpcache.Cache, page int) {
	edition := s.edition[page].Add(1)
	if rng.IntN(2) == 0 {
		wantEqual(t, "Purge", c.Purge(t.Context(), fmt.Sprint("http://site.test/", page)), nil)
	} else {
		wantEqual(t, "PurgeTag", c.PurgeTag(t.Context(), fmt.Sprint("page", page)), nil)
	}
	if edition > s.purged[page].Load() {
		s.purged[page].Store(edition)
	}
}

func (s *site) visit(t *testing.T, rng *rand.Rand, c *httpcache.Cache, page int) {
	patience := []time.Duration{time.Hour, time.Hour, time.Hour, 30 * time.Millisecond}[rng.IntN(4)]
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	language := []string{"en", "de"}[rng.IntN(2)]
	r := newRequest(ctx, http.MethodGet, fmt.Sprint("http://site.test/", page), "Accept-Language: "+language)
	from := rng.IntN(len(pageBody(page, 0, language)))
	if rng.IntN(5) == 0 {
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-", from))
	}
	if page%3 != 0 {
		language = "xx"
	}
	w := &dawdler{header: http.Header{}, pause: time.Duration(rng.IntN(3)) * 4 * time.Millisecond}
	floor := s.purged[page].Load()
	aborted := panicOf(func() { c.Handler(s).ServeHTTP(w, r) })
	if aborted == nil && w.status == http.StatusGatewayTimeout && ctx.Err() != nil {
		return
	}
	edition, _ := strconv.ParseInt(w.header.Get("Edition"), 10, 64)
	want := pageBody(page, edition, language)
	if w.status == http.StatusPartialContent {
		want = want[from:]
	}
	switch got := w.body.String(); {
	case edition < floor:
		t.Errorf("page %d: edition %d after the purge for %d", page, edition, floor)
	case aborted == nil && got != want || !strings.HasPrefix(want, got):
		t.Errorf("page %d: %d wrong bytes of %d, status %d, %s", page, len(got), len(want), w.status, w.header["Cache-Status"])
	case aborted != nil && ctx.Err() == nil && s.edition[page].Load() == edition:
		t.Errorf("page %d: %v, though the origin has not changed; %s", page, aborted, w.header["Cache-Status"])
	}
}

// The store is a fraction of the site, so that any key may go at any moment.
func TestRandomHistoriesGiveNoWrongOrPurgedBytes(t *testing.T) {
	seeds := 24
	if testing.Short() {
		seeds = 2
	}
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cfg := smallChunks
				cfg.Cache = &flakyStore{Cache: newMemory(t, 32<<10<<(seed%4), nil)}
				members := []*httpcache.Cache{newCache(t, cfg), newCache(t, cfg), newCache(t, cfg)}
				var s site
				var clients sync.WaitGroup
				for client := range uint64(12) {
					clients.Go(func() {
						rng := rand.New(rand.NewPCG(seed, client))
						for range 50 {
							c, page := members[rng.IntN(len(members))], rng.IntN(len(s.edition))
							if rng.IntN(10) == 0 {
								s.change(t, rng, c, page)
							} else {
								s.visit(t, rng, c, page)
							}
							time.Sleep(time.Duration(rng.IntN(100)) * time.Millisecond)
						}
					})
				}
				clients.Wait()
				wantEqual(t, "some hits", members[0].Stats().Hits > 0, true)
			})
		})
	}
}
