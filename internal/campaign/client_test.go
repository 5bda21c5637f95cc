package campaign

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/internal/campaign/sched"
)

// A call is one request to a proxy, or one purge there.
type call struct {
	proxy *proxy
	ctx   context.Context
	began moment

	changed      moment // when it changed the origin
	deleteFailed bool
	listDeletes  int  // for a planted bug
	soft         bool // it is a soft purge
	troubled     bool // it is a read, and the origin failed meanwhile
	ownerless    bool // it shared a load that no owner knew of
}

type callKey struct{}

func callOf(ctx context.Context) *call { return ctx.Value(callKey{}).(*call) }

// A watchedCache tells a call what the array did for it, where the response does not show that.
type watchedCache struct{ coopcache.Cache }

func (c watchedCache) Delete(ctx context.Context, key string) error {
	err := c.Cache.Delete(ctx, key)
	if err != nil {
		callOf(ctx).deleteFailed = true
	}
	return err
}

func (c watchedCache) Refresh(ctx context.Context, key string, stale uint64, load coopcache.Loader) (coopcache.Object, error) {
	loaded := false
	obj, err := c.Cache.Refresh(ctx, key, stale, func(ctx context.Context, key string) (coopcache.Object, error) {
		loaded = true
		return load(ctx, key)
	})
	if err == nil && !loaded && obj.Version == 0 {
		callOf(ctx).ownerless = true
	}
	return obj, err
}

func (w *world) mark(format string, args ...any) moment {
	return moment{w.notef(format, args...), sched.Elapsed()}
}

// sendTraffic starts calls until the end, and waits for none, so they overlap.
func (w *world) sendTraffic(end time.Duration) {
	for ; sched.Elapsed() < end; sched.Sleep(upTo(w.rng, 200*time.Millisecond)) {
		r := w.origin.resources[w.rng.IntN(1+w.rng.IntN(resourceCount))]
		switch choice := w.rng.IntN(100); {
		case choice < 6:
			w.spawn(func(c *call) { w.purgeURL(c, r) })
		case choice < 9 && r.tag != "":
			w.spawn(func(c *call) { w.purgeTag(c, r) })
		case choice < 13:
			w.spawn(func(c *call) { w.post(c, r) })
		case choice < 15:
			w.origin.change(r)
		case choice < 20:
			w.spawn(func(c *call) { w.purgeSelection(c, r) })
		case choice < 30:
			w.crowd(r)
		default:
			w.spawn(func(c *call) { w.read(c, w.drawRead(r)) })
		}
	}
}

// crowd has a few clients ask for r at once.
func (w *world) crowd(r *resource) {
	for range 3 {
		w.spawn(func(c *call) { w.read(c, w.drawRead(r)) })
	}
}

// spawn starts a call at any proxy that listens, frozen or not.
func (w *world) spawn(do func(*call)) {
	if up := slices.DeleteFunc(slices.Clone(w.members), func(m *member) bool { return !m.proxy.serving }); len(up) > 0 {
		w.spawnAt(oneOf(w.rng, up...).proxy, do)
	}
}

func (w *world) spawnAt(p *proxy, do func(*call)) {
	p.clients.Add(1)
	w.requests.Go(func() {
		defer p.clients.Done()
		p.Run(func() {
			c, began, frozenFor := &call{proxy: p}, sched.Elapsed(), p.frozenFor
			c.ctx = context.WithValue(p.ctx, callKey{}, c)
			do(c)
			w.checkTime(c, sched.Elapsed()-began-(p.frozenFor-frozenFor))
		})
	})
}

func (w *world) purgeURL(c *call, r *resource) {
	w.origin.change(r)
	c.began = w.mark("%s purges %s", c.proxy.member.name, r.path)
	w.endPurge(c, "URL purges", c.proxy.cache.Purge(c.ctx, site+r.path), r)
}

func (w *world) purgeTag(c *call, r *resource) {
	w.origin.change(r)
	tagged := slices.DeleteFunc(slices.Clone(w.origin.resources), func(other *resource) bool { return other.tag != r.tag })
	c.began = w.mark("%s purges the tag %s", c.proxy.member.name, r.tag)
	w.endPurge(c, "tag purges", c.proxy.cache.PurgeTag(c.ctx, r.tag), tagged...)
}

// purgeSelection makes one of the purges that go on the cache's list.
func (w *world) purgeSelection(c *call, r *resource) {
	folder := path.Dir(r.path) + "/"
	s := oneOf(w.rng, httpcache.Selection{Prefix: site + folder}, httpcache.Selection{Prefix: r.path}, httpcache.Selection{URL: r.path},
		oneOf(w.rng, httpcache.Selection{All: true}, httpcache.Selection{Host: "origin.test"}, httpcache.Selection{Prefix: folder}))
	if s.Soft = w.rng.IntN(3) == 0; s.Soft && r.tag != "" && w.rng.IntN(2) == 0 {
		s = httpcache.Selection{Tag: r.tag, Soft: true}
	}
	covered := slices.DeleteFunc(slices.Clone(w.origin.resources), func(other *resource) bool {
		return s.Tag != "" && other.tag != s.Tag || s.URL != "" && other != r || !strings.HasPrefix(other.path, strings.TrimPrefix(s.Prefix, site))
	})
	kind := "list purges"
	if w.origin.change(r); s.Soft {
		kind, c.soft, covered = "soft purges", true, []*resource{r} // the origin would confirm the others
	}
	c.began = w.mark("%s purges %+v", c.proxy.member.name, s)
	w.endPurge(c, kind, c.proxy.cache.Invalidate(c.ctx, s), covered...)
}

func (w *world) post(c *call, r *resource) {
	method := oneOf(w.rng, http.MethodPost, http.MethodPut, http.MethodDelete)
	w.notef("%s gets %s %s", c.proxy.member.name, method, r.path)
	got, _ := w.send(c, must(http.NewRequestWithContext(c.ctx, method, site+r.path, nil)), 0)
	var err error
	if c.began = c.changed; got.Code != http.StatusNoContent {
		w.failf(wrongResponse, "%s %s got the status %d", method, r.path, got.Code)
	} else if c.deleteFailed { // which the cache can only log
		err = fmt.Errorf("%s was not invalidated", r.path)
	}
	w.endPurge(c, "unsafe requests", err, r)
}

// endPurge holds later reads to a purge that has succeeded, and starts some.
func (w *world) endPurge(c *call, kind string, err error, purged ...*resource) {
	ended := w.mark("the purge of line %d returns %v", c.began.line, err)
	if err != nil || c.proxy.killed {
		w.counts["purges that failed"]++
		return
	}
	if w.faults > 0 {
		w.counts[kind+" under faults"]++
	}
	for _, r := range purged {
		r.purges = append(r.purges, purge{c.began, ended, c.soft})
	}
	if w.rng.IntN(2) == 0 { // or else the old copies lie about for longer
		w.crowd(oneOf(w.rng, purged...))
	}
}

// A read is a GET or a HEAD, and how its client behaves.
type read struct {
	resource *resource
	method   string
	header   http.Header
	from, to int           // its range, if to is not zero
	pause    time.Duration // after each piece of the body
	patience time.Duration // zero for no limit
}

func plainRead(r *resource) read {
	return read{resource: r, method: http.MethodGet, header: http.Header{"Accept-Language": {"en"}}}
}

func (w *world) drawRead(r *resource) read {
	q, language := plainRead(r), oneOf(w.rng, "en", "de")
	q.header.Set("Accept-Language", language)
	switch choice := w.rng.IntN(100); {
	case choice < 20:
		q.from = w.rng.IntN(r.size / 2)
		q.to = q.from + 1 + w.rng.IntN(r.size)
		q.header.Set("Range", fmt.Sprintf("bytes=%d-%d", q.from, q.to-1))
	case choice < 25:
		q.header.Set("Cache-Control", oneOf(w.rng, "no-cache", "max-age=0", "max-stale"))
	case choice < 30 && r.validator == "Etag":
		q.header.Set("If-None-Match", r.etag(r.edition-w.rng.IntN(2), language))
	case choice < 33 && r.validator != "": // without one, a HEAD may put a new header on an old body (RFC 9111 §4.3.5)
		q.method = http.MethodHead
	case choice < 38:
		q.patience = 1 + upTo(w.rng, 200*time.Millisecond)
	case choice < 45:
		q.pause = upTo(w.rng, 300*time.Millisecond)
	}
	return q
}

func (w *world) read(c *call, q read) {
	ctx, leave := context.WithCancel(c.ctx)
	defer leave()
	if q.patience > 0 {
		defer trueClock.AfterFunc(q.patience, leave).Stop()
	}
	req := must(http.NewRequestWithContext(ctx, q.method, site+q.resource.path, nil))
	req.Header = q.header.Clone()
	c.began = w.mark("%s gets %s %s %v", c.proxy.member.name, q.method, q.resource.path, q.header)
	got, aborted := w.send(c, req, q.pause)
	w.notef("the read of line %d gets %d %v and %d bytes with the hash %x; aborted %t",
		c.began.line, got.Code, got.Header(), got.Body.Len(), xxh3.Hash(got.Body.Bytes()), aborted)
	if c.troubled = q.resource.troubled(c.began); !c.proxy.killed {
		w.checkRead(c, q, response{got, aborted, ctx.Err() != nil, c.troubled})
	}
}

// send does what a server does with a request.
func (w *world) send(c *call, req *http.Request, pause time.Duration) (got *httptest.ResponseRecorder, aborted bool) {
	got = httptest.NewRecorder()
	defer func() {
		v := recover()
		if aborted = v == http.ErrAbortHandler; v != nil && !aborted { //nolint:errorlint // as net/http compares it
			panic(v)
		}
	}()
	c.proxy.handler.ServeHTTP(slowClient{got, pause}, req)
	return got, false
}

type slowClient struct {
	http.ResponseWriter
	pause time.Duration
}

func (c slowClient) Write(b []byte) (int, error) {
	if c.pause > 0 {
		defer sched.Sleep(c.pause)
	}
	return c.ResponseWriter.Write(b)
}
