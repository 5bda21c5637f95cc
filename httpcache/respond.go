package httpcache

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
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
	if !rfc.ReadsOnly(r) || c.closed() || claimsTLS(r) {
		return false
	}
	// An answer may depend on a request's content, which is no part of a key.
	if r.ContentLength != 0 {
		return false
	}
	if q.next.transport != nil && (r.Body != nil && r.Body != http.NoBody || !rfc.Canonical(r.Header)) {
		return false
	}
	if rfc.ForOriginOnly(r.Header) || c.cfg.Bypass != nil && c.cfg.Bypass(r) {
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
	q.directives = rfc.ParseRequestDirectives(r.Header)
	return q.key != ""
}

// respond decides how to answer a request.
func (c *Cache) respond(q *request, p *reply) error {
	if !c.accept(q) {
		c.counts.bypassed.Add(1)
		*p = forwarded(rfc.FwdBypass)
		if !rfc.ReadsOnly(q.r) {
			p.cacheStatus.Fwd = rfc.FwdMethod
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
		return rfc.FwdVaryMiss
	default:
		return rfc.FwdURIMiss
	}
	age := s.rec.Age(c.clock.Now())
	use := s.rec.Use(&q.directives, age)
	if use == rfc.UseValidate {
		if s.rec.Use(&rfc.RequestDirectives{}, age) == rfc.UseFresh {
			return rfc.FwdRequest
		}
		return rfc.FwdStale
	}
	if !c.fromStore(q, s, p, age) {
		return rfc.FwdMiss
	}
	switch status := &p.cacheStatus; {
	case p.body != nil && p.body.repaired:
		c.counts.misses.Add(1)
		status.Fwd = rfc.FwdPartial
	case status.Tier == coopcache.TierOrigin:
		c.counts.collapsed.Add(1)
		status.Fwd, status.Collapsed = cmp.Or(waited, rfc.FwdMiss), true
	default:
		c.counts.hits.Add(1)
		status.Hit = true
	}
	if use != rfc.UseFresh {
		c.counts.stale.Add(1)
	}
	if use == rfc.UseWhileRefreshing && !q.directives.NoStore && !q.directives.OnlyIfCached {
		c.refresh(*q, *s)
	}
	return ""
}

// fromStore makes a reply of the response in s, as it was stored.
func (c *Cache) fromStore(q *request, s *slot, p *reply, age time.Duration) bool {
	*p = reply{hasAge: true, age: age}
	p.cacheStatus = rfc.CacheStatus{HasTTL: true, TTL: s.rec.Lifetime - age.Truncate(time.Second), Tier: s.tier}
	return c.withBody(q, s, p)
}

// withBody completes a reply from the response in s. If the start of its body
// is lost, it marks s as unusable and reports false.
func (c *Cache) withBody(q *request, s *slot, p *reply) bool {
	if !p.shape(q.r, &s.rec) || s.rec.ChunkSize == 0 {
		return true
	}
	b := c.newBody(*q, s.key, s.rec, p.part)
	if s.usable = b.start(); !s.usable {
		b.close()
		return false
	}
	p.body = b
	if b.tier != "" && b.tier != coopcache.TierMemory && p.cacheStatus.Tier != coopcache.TierOrigin {
		p.cacheStatus.Tier = b.tier
	}
	return true
}

// miss answers a request that nothing stored can answer yet.
func (c *Cache) miss(q *request, s *slot, p *reply, fwd string) error {
	d := &q.directives
	switch {
	case d.OnlyIfCached:
		c.counts.misses.Add(1)
		*p = reply{status: http.StatusGatewayTimeout}
		return nil
	case d.NoStore || q.r.Method == http.MethodHead && !s.usable:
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
	case s.rec.Kind == record.KindPass || q.r.Method == http.MethodHead:
		return false
	case s.usable:
		return waits == 0 && !s.rec.NeverFresh() && !q.directives.DemandsValidation()
	}
	// Requests that each get their own 304 or 206 must not take turns.
	return waits == 0 || !rfc.Conditional(q.r.Header) && len(q.r.Header["Range"]) == 0
}

// lead makes a reply of what the request's own flight brought. It reports false
// if that was word of a stored response which cannot be used after all; then s
// is unusable, so the next flight brings a whole one.
func (c *Cache) lead(q *request, s *slot, p *reply, o *outcome, fwd string) bool {
	status := rfc.CacheStatus{Fwd: fwd, FwdStatus: o.status, Stored: o.stored, Tier: coopcache.TierOrigin}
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
		status.Tier = s.tier
		*p = reply{cacheStatus: status}
		s.rec, s.version = o.rec, max(s.version, o.version)
		return c.withBody(q, s, p)
	case outcomeStale:
		if !c.fromStore(q, s, p, s.rec.Age(c.clock.Now())) {
			return false
		}
		c.counts.stale.Add(1)
		p.cacheStatus.Fwd, p.cacheStatus.FwdStatus = fwd, o.status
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
	q.r, q.client = rfc.WholeBodyRequest(q.r).WithContext(ctx), nil
	q.directives = rfc.RequestDirectives{StaleIfError: rfc.Delta{Set: true, Value: rfc.MaxDelta}}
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

// cdnFields is the default target list of a handler.
var cdnFields = []string{"Cdn-Cache-Control"}

// rules returns what decides whether a response to q is stored.
func (c *Cache) rules(q *request) *rfc.Rules {
	targets := c.cfg.TargetedFields
	if targets == nil && q.next.handler != nil {
		targets = cdnFields
	}
	return &rfc.Rules{
		Targets: targets, StoreSetCookie: c.cfg.StoreSetCookie, StaleIfError: c.cfg.StaleIfError,
		MaxHeaderBytes: c.cfg.MaxHeaderBytes, Lifetime: c.cfg.Lifetime,
	}
}

// A draft is a candidate on its way to becoming a record.
type draft struct {
	record.Record
	own  field.Block
	vary []string
	tags []string
}

func (c *Cache) admit(q *request, h rfc.Head) (draft, bool) {
	cand, ok := c.rules(q).Admit(q.r, h)
	return draft{record.Record{Kind: record.KindResponse, Response: cand.Response}, cand.Own, cand.Vary, cand.Tags}, ok
}
