package httpcache

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	// maxWaits is how many flights of others a request waits for. It may need
	// one for the index, one for its variant, and one more after a purge.
	maxWaits = 4

	maxRefreshes   = 256 // background revalidations at one time
	refreshTimeout = time.Minute
)

// accept reports whether the cache may answer q.r, and if so completes q.
func (c *Cache) accept(q *request) bool {
	r := q.r
	if !readsOnly(r) || c.closed() || claimsTLS(r) {
		return false
	}
	// An answer may depend on a request's content, which is no part of a key.
	if r.ContentLength != 0 {
		return false
	}
	if q.next.transport != nil && (r.Body != nil && r.Body != http.NoBody || !canonical(r.Header)) {
		return false
	}
	if forOriginOnly(r.Header) || c.cfg.Bypass != nil && c.cfg.Bypass(r) {
		return false
	}
	if c.cfg.Variant != nil {
		if v := c.cfg.Variant(r); v != "" {
			q.partition = "\x00" + v
		}
	}
	// A request may go to one host and name another. What that host says must
	// not pass for the word of any other.
	if r.Host != "" && r.URL.Host != "" && !strings.EqualFold(r.Host, r.URL.Host) {
		q.partition = r.URL.Host + q.partition
	}
	// Nor must the answer to an http URL over TLS, which most origins take for https.
	if r.TLS != nil && r.URL.Scheme == "http" && q.next.handler != nil {
		q.partition = "/tls" + q.partition
	}
	q.key = c.key(q.target())
	q.directives = parseRequestDirectives(r.Header)
	return q.key != ""
}

// canonical reports whether the cache can find a header's fields. A Transport
// sends a name such as "authorization" as it stands in the map.
func canonical(h http.Header) bool {
	for name := range h {
		if name != http.CanonicalHeaderKey(name) {
			return false
		}
	}
	return true
}

// forOriginOnly reports whether a request asks for what only the origin can give or judge.
func forOriginOnly(h http.Header) bool {
	// A proxy removes the fields that Connection names. Were one of them in Vary,
	// the response would be stored for a value that the origin never saw.
	for name := range members(h["Connection"]) {
		if !strings.EqualFold(name, "close") && !slices.ContainsFunc(hopFields, func(hop string) bool { return strings.EqualFold(hop, name) }) {
			return true
		}
	}
	return len(h["Upgrade"]) > 0 || len(h["If-Match"]) > 0 || len(h["If-Unmodified-Since"]) > 0
}

func readsOnly(r *http.Request) bool {
	return r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == ""
}

// respond decides how to answer a request.
func (c *Cache) respond(q *request, p *reply) error {
	if !c.accept(q) {
		c.counts.bypassed.Add(1)
		*p = forwarded(fwdBypass)
		if !readsOnly(q.r) {
			p.cacheStatus.fwd = fwdMethod
		}
		return nil
	}
	var s slot
	c.lookup(q.r.Context(), q, &s)
	fwd := c.reuse(q, &s, p, "")
	if fwd == "" {
		return nil
	}
	err := c.miss(q, &s, p, fwd)
	if errors.Is(err, coopcache.ErrClosed) {
		q.release()
		*p, err = forwarded(fwd), nil
	}
	return err
}

// reuse answers from the response in s if it may, and otherwise returns why
// not. If the request has waited for a flight, waited says why.
func (c *Cache) reuse(q *request, s *slot, p *reply, waited string) (fwd string) {
	switch {
	case s.usable:
	case s.indexID != 0:
		return fwdVaryMiss
	default:
		return fwdURIMiss
	}
	age := s.rec.age(c.clock.Now())
	use := s.rec.use(&q.directives, age)
	if use == useValidate {
		if s.rec.use(&requestDirectives{}, age) == useFresh {
			return fwdRequest
		}
		return fwdStale
	}
	if !c.fromStore(q, s, p, age) {
		return fwdMiss
	}
	switch status := &p.cacheStatus; {
	case p.body != nil && p.body.repaired:
		c.counts.misses.Add(1)
		status.fwd = fwdPartial
	case status.tier == coopcache.TierOrigin:
		c.counts.collapsed.Add(1)
		status.fwd, status.collapsed = cmp.Or(waited, fwdMiss), true
	default:
		c.counts.hits.Add(1)
		status.hit = true
	}
	if use != useFresh {
		c.counts.stale.Add(1)
	}
	if use == useWhileRefreshing && !q.directives.noStore && !q.directives.onlyIfCached {
		c.refresh(*q, *s)
	}
	return ""
}

// fromStore makes a reply of the response in s, as it was stored.
func (c *Cache) fromStore(q *request, s *slot, p *reply, age time.Duration) bool {
	*p = reply{hasAge: true, age: age}
	p.cacheStatus = cacheStatus{hasTTL: true, ttl: s.rec.lifetime - age.Truncate(time.Second), tier: s.tier}
	return c.withBody(q, s, p)
}

// withBody completes a reply from the response in s. If the start of its body
// is lost, it marks s as unusable and reports false.
func (c *Cache) withBody(q *request, s *slot, p *reply) bool {
	if !p.shape(q.r, &s.rec) || s.rec.chunkSize == 0 {
		return true
	}
	b := c.newBody(*q, s.key, s.rec, p.part)
	if s.usable = b.start(); !s.usable {
		b.close()
		return false
	}
	p.body = b
	if b.tier != "" && b.tier != coopcache.TierMemory && p.cacheStatus.tier != coopcache.TierOrigin {
		p.cacheStatus.tier = b.tier
	}
	return true
}

// miss answers a request that nothing stored can answer yet.
func (c *Cache) miss(q *request, s *slot, p *reply, fwd string) error {
	d := &q.directives
	switch {
	case d.onlyIfCached:
		c.counts.misses.Add(1)
		*p = reply{status: http.StatusGatewayTimeout}
		return nil
	case d.noStore || q.r.Method == http.MethodHead && !s.usable:
		c.counts.misses.Add(1)
		*p = forwarded(fwd)
		return nil
	}
	if q.w != nil {
		q.client = &client{w: q.w}
	}
	ctx := q.r.Context()
	for waits := 0; ; waits++ {
		o := c.fly(*q, *s, waits < maxWaits && worthWaiting(q, s, waits))
		switch {
		case !o.waited:
			if c.lead(q, s, p, &o, fwd) {
				c.counts.misses.Add(1)
				return o.err
			}
			continue
		case o.err == nil:
			c.enter(ctx, q, s, o.obj)
		case errors.Is(o.err, errImpatient):
			waits = maxWaits
			continue
		default:
			c.lookup(ctx, q, s)
		}
		if c.reuse(q, s, p, fwd) == "" {
			return nil
		}
	}
}

// worthWaiting reports whether another request's flight could answer this one.
func worthWaiting(q *request, s *slot, waits int) bool {
	switch {
	case s.rec.kind == kindPass || q.r.Method == http.MethodHead:
		return false
	case s.usable:
		return waits == 0 && !s.rec.neverFresh() && !q.directives.demandsValidation()
	}
	// Requests that each get their own 304 or 206 must not take turns.
	return waits == 0 || !conditional(q.r.Header) && len(q.r.Header["Range"]) == 0
}

// lead makes a reply of what the request's own flight brought. It reports false
// if that was word of a stored response which cannot be used after all; then s
// is unusable, so the next flight brings a whole one.
func (c *Cache) lead(q *request, s *slot, p *reply, o *outcome, fwd string) bool {
	status := cacheStatus{fwd: fwd, fwdStatus: o.status, stored: o.stored, tier: coopcache.TierOrigin}
	switch o.kind {
	case outcomePrivate:
		*p = reply{call: o.call, cacheStatus: status}
	case outcomeFill:
		*p = reply{cacheStatus: status}
		if p.shape(q.r, &o.rec) {
			p.body = c.newBody(*q, o.key, o.rec, p.part)
			p.body.fill, p.body.leader = o.fill, true
		} else {
			o.fill.leave()
		}
	case outcomeValidated:
		status.tier = s.tier
		*p = reply{cacheStatus: status}
		s.rec, s.version = o.rec, max(s.version, o.version)
		return c.withBody(q, s, p)
	case outcomeStale:
		if !c.fromStore(q, s, p, s.rec.age(c.clock.Now())) {
			return false
		}
		c.counts.stale.Add(1)
		p.cacheStatus.fwd, p.cacheStatus.fwdStatus = fwd, o.status
	case outcomeMismatch:
		s.usable = false
		return false
	}
	return true
}

// refresh revalidates the response in s, with no client waiting (RFC 5861 §3).
func (c *Cache) refresh(q request, s slot) {
	if !c.beginRefresh(s.key) {
		return
	}
	ctx, cancel := loop.WithTimeout(context.WithoutCancel(q.r.Context()), c.clock, refreshTimeout)
	end := func() {
		cancel()
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.refreshing, s.key)
	}
	q.r, q.client = wholeBodyRequest(q.r).WithContext(ctx), nil
	q.directives = requestDirectives{staleIfError: delta{set: true, value: maxDelta}}
	started := c.spawn(func() {
		defer end()
		o := c.fly(q, s, true)
		if o.kind == outcomeMismatch {
			s.usable = false
			o = c.fly(q, s, true)
		}
		o.discard()
	})
	if !started {
		end()
	}
}

func (c *Cache) beginRefresh(key string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refreshing[key] {
		return false
	}
	if len(c.refreshing) >= maxRefreshes {
		c.counts.refreshesDropped.Add(1)
		return false
	}
	c.refreshing[key] = true
	return true
}
