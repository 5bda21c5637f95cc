package httpcache

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/purge"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// A slot is the place in the store where a request's response belongs, and what was found there.
type slot struct {
	key     string // the URL's, or a variant's
	version uint64 // zero if it was empty
	tier    coopcache.Tier
	rec     record.Record

	live    bool      // rec is a response for this request, and was not purged
	usable  bool      // and nothing is known against it, such as a lost body
	staleAt time.Time // when a soft purge made it stale; zero if none has

	// For a variant: the index that led here, and the request's digest.
	indexID      uint64
	indexVersion uint64
	vary         []byte
	digest       rfc.Digest
}

// freshness returns the response as a soft purge has left it, at its present age.
func (s *slot) freshness(age time.Duration) rfc.Response {
	resp := s.rec.Response
	if !s.staleAt.IsZero() {
		resp.Lifetime = min(resp.Lifetime, resp.Age(s.staleAt), age)
	}
	return resp
}

// lookup finds the slot of a request. An error of the store leaves it empty.
func (c *Cache) lookup(ctx context.Context, q *request, s *slot) {
	*s = slot{key: q.key}
	if obj, ok := c.store.Get(ctx, q.key); ok {
		c.enter(ctx, q, s, obj)
	}
}

// enter sets s from the object under its key, and follows an index to the request's variant.
func (c *Cache) enter(ctx context.Context, q *request, s *slot, obj coopcache.Object) {
	s.version, s.tier, s.staleAt = obj.Version, obj.Tier, time.Time{}
	if s.rec.Decode(obj.Value) != nil {
		c.pool.Counts.StoreErrors.Add(1)
	}
	isVariant := s.indexID != 0
	if s.rec.Kind != record.KindIndex || isVariant || s.rec.ID == 0 {
		answers := s.rec.Kind == record.KindResponse || s.rec.Kind == record.KindHead && q.r.Method == http.MethodHead
		// A member that reaches no owner shares a fetch without storing it, and has no list of purges to ask.
		unstored := obj.Version == 0 && obj.Tier == coopcache.TierOrigin
		s.live = answers && (isVariant || q.partition == "") && c.tags.Hold(ctx, s.rec.Tokens) && (unstored || c.unlisted(ctx, q, s))
		s.usable = s.live
		return
	}
	listed := s.rec.Variants
	*s = slot{indexID: s.rec.ID, indexVersion: obj.Version, vary: s.rec.Vary}
	variant, ok := c.variant(ctx, q, s, q.selector().Digest(s.vary))
	if !ok && q.next.Encoding != "" {
		// It may have been stored before Accept-Encoding was reduced.
		own, other := q.selector(), *s
		own.Encoding = ""
		if digest := own.Digest(s.vary); digest != s.digest && lists(listed, digest) {
			if variant, ok = c.variant(ctx, q, &other, digest); ok {
				*s, q.next.Encoding = other, ""
			}
		}
	}
	if ok {
		c.enter(ctx, q, s, variant)
		if obj.Tier == coopcache.TierOrigin {
			s.tier = obj.Tier
		}
	}
}

// variant points s at one variant of its index, and reads that.
func (c *Cache) variant(ctx context.Context, q *request, s *slot, digest rfc.Digest) (coopcache.Object, bool) {
	s.digest, s.key = digest, record.VariantKey(q.key, s.indexID, digest)
	return c.store.Get(ctx, s.key)
}

// lists reports whether an index's variants include one.
func lists(variants []byte, digest rfc.Digest) bool {
	for d := range slices.Chunk(variants, len(digest)) {
		if rfc.Digest(d) == digest {
			return true
		}
	}
	return false
}

// unlisted reports whether the list of purges leaves the response in s in place,
// and notes in s if it makes it stale.
func (c *Cache) unlisted(ctx context.Context, q *request, s *slot) bool {
	view, stamp := c.purges.Current(ctx), s.rec.Note().Stamp
	if view == nil || stamp == view.Stamp() {
		return view != nil
	}
	if !view.Knows(stamp) {
		if view = c.purges.Reconcile(ctx, view); !view.Knows(stamp) {
			return false
		}
	}
	// The first release stored no tokens for cache groups, so any purge of a tag may have meant one.
	unstamped := stamp == record.Stamp{}
	unboundGroups := unstamped && bytes.Contains(s.rec.Fields, []byte("Cache-Groups"))
	if unboundGroups && !c.tags.Unchanged(ctx, view.LegacyEpoch()) {
		return false
	}
	if stamp.Position == view.Stamp().Position {
		return true
	}
	m := view.Match()
	if colon := strings.IndexByte(q.key, ':'); colon >= 0 && strings.HasPrefix(q.key[colon:], "://") {
		m.URL(q.key[colon+len("://"):])
	}
	if q.sharedKey || len(q.key) > maxPattern {
		u := q.target()
		m.URL(field.LowerASCII(u.Host) + u.RequestURI())
	}
	if unstamped || purge.HasAlias(s.rec.Tokens) {
		if public, ok := q.public(); ok && public.host == "" {
			m.PathOfAnyHost(public.path)
		} else if ok {
			m.URL(field.LowerASCII(public.host) + public.path)
		}
	}
	m.Key(q.key)
	if m.Tags(s.rec.Tokens); unboundGroups {
		for _, group := range rfc.ParseGroups(s.rec.Fields.Header()["Cache-Groups"]) {
			m.Tag(group)
		}
	}
	removed, staleAt := m.Since(stamp)
	s.staleAt = staleAt
	return !removed
}

// stillStored reports whether the response that was found in s has not been purged since.
func (c *Cache) stillStored(ctx context.Context, q *request, s *slot) bool {
	if s.indexID != 0 {
		if _, _, ok := c.store.Read(ctx, q.key, s.indexID); !ok {
			return false
		}
	}
	_, _, ok := c.store.Read(ctx, s.key, s.rec.ID)
	return ok && c.tags.Hold(ctx, s.rec.Tokens) && c.unlisted(ctx, q, s)
}

// Fresh reports whether a GET of the URL with no header fields would be
// answered by a fresh stored response, body included. It never asks the origin.
func (c *Cache) Fresh(ctx context.Context, url string) bool {
	u, err := parseURL(url)
	if err != nil {
		return false
	}
	r := (&http.Request{Method: http.MethodGet, URL: u, Host: u.Host, Header: http.Header{}}).WithContext(ctx)
	q := request{r: r}
	if !c.accept(&q) {
		return false
	}
	var s slot
	c.lookup(ctx, &q, &s)
	age := s.rec.Age(c.pool.Clock.Now())
	if resp := s.freshness(age); !s.usable || resp.Use(&q.directives, age) != rfc.UseFresh {
		return false
	}
	if s.rec.ChunkSize == 0 {
		return true
	}
	return c.bodies.Holds(ctx, &body.Stored{Record: s.rec, URLKey: q.key})
}
