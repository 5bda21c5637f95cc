package edge

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coopcache/coopcache/edge/internal/compress"
	"github.com/coopcache/coopcache/httpcache"
)

// controlFields tell a shared cache what it may store.
var controlFields = []string{"Cache-Control", "Cdn-Cache-Control"}

// hasDirective reports whether a field such as Cache-Control has any of the directives.
func hasDirective(lines []string, names ...string) bool {
	for _, line := range lines {
		for directive := range strings.SplitSeq(line, ",") {
			if slices.Contains(names, directiveName(directive)) {
				return true
			}
		}
	}
	return false
}

func directiveName(directive string) string {
	name, _, _ := strings.Cut(directive, "=")
	return strings.ToLower(strings.TrimSpace(name))
}

func controlHas(h http.Header, names ...string) bool {
	return slices.ContainsFunc(controlFields, func(field string) bool { return hasDirective(h[field], names...) })
}

func isPrivate(h http.Header) bool { return controlHas(h, "private", "no-store") }

func isAuthorised(r *http.Request) bool { return len(r.Header["Authorization"]) > 0 }

// lasting reports whether TTL and DefaultTTL are for a status. An error or a temporary
// redirect, such as to a login page, must not be kept for as long as the page itself.
func lasting(status int) bool {
	return status/100 == 2 || status == http.StatusMovedPermanently || status == http.StatusPermanentRedirect || status == http.StatusNotModified
}

// forcedTTL returns the lifetime that a status has whatever the origin says, if any.
func (p *policy) forcedTTL(status int) (time.Duration, bool) {
	if ttl, ok := p.statusTTL[status]; ok {
		return ttl, true
	}
	if ttl, ok := p.statusTTL[status/100]; ok {
		return ttl, true
	}
	if p.ttl != nil && lasting(status) {
		return *p.ttl, true
	}
	return 0, false
}

// lifetime is the cache's Lifetime hook, which is asked only about responses that may be shared.
func lifetime(r *http.Request, status int, h http.Header, given time.Duration) time.Duration {
	p := exchangeOf(r).policy
	// An origin may let such an answer be stored because it will be asked each time.
	// A private one comes here if CDN-Cache-Control allows it.
	if isAuthorised(r) || isPrivate(h) {
		return given
	}
	if ttl, ok := p.forcedTTL(status); ok {
		return ttl
	}
	if p.defaultTTL != nil && lasting(status) && len(h["Expires"]) == 0 && !controlHas(h, "max-age", "s-maxage") {
		return *p.defaultTTL
	}
	return given
}

// storagePolicy is the cache's Policy hook.
func storagePolicy(r *http.Request, given httpcache.Policy) httpcache.Policy {
	p := exchangeOf(r).policy
	if !isAuthorised(r) {
		override(&given.StaleIfError, p.staleIfError)
	}
	given.MaxObjectBytes = cmp.Or(int64(p.maxObjectSize), given.MaxObjectBytes)
	return given
}

// prepare changes an origin's response before the cache sees it.
func (x *exchange) prepare(resp *http.Response, sent *http.Request) {
	p, status := x.policy, resp.StatusCode
	if x.bypass || sent.Method != http.MethodGet && sent.Method != http.MethodHead {
		return
	}
	if p.dropSetCookie {
		delete(resp.Header, "Set-Cookie")
	}
	if status == http.StatusNotModified || status == http.StatusPartialContent {
		status = http.StatusOK // which is what they stand for
	}
	if ttl, _ := p.forcedTTL(status); ttl > 0 && !isAuthorised(&x.request) && !isPrivate(resp.Header) {
		softenNoCache(resp.Header)
	}
	if len(p.compress) > 0 {
		compress.Response(resp, sent, p.compress)
	}
}

// softenNoCache turns no-cache into max-age=0. A browser still asks each time, but
// the cache can now give the response a lifetime.
func softenNoCache(h http.Header) {
	for _, field := range controlFields {
		directives := strings.Split(strings.Join(h[field], ","), ",")
		kept := slices.DeleteFunc(slices.Clone(directives), func(d string) bool { return strings.EqualFold(strings.TrimSpace(d), "no-cache") })
		if len(kept) < len(directives) {
			kept = slices.DeleteFunc(kept, func(d string) bool { return directiveName(d) == "max-age" })
			h[field] = []string{strings.TrimSpace(strings.Join(append(kept, " max-age=0"), ","))}
		}
	}
}

// sharingFields tell the caches in front of this one what they may store.
var sharingFields = []string{"Cache-Control", "Cdn-Cache-Control", "Surrogate-Control", "Expires"}

// deliver changes a response on its way to one client.
func (p *policy) deliver(r *http.Request, personal bool, status int, h http.Header) {
	if p.hideKeys {
		delete(h, "Surrogate-Key")
		delete(h, "Cache-Tag")
	}
	if !p.editsFields {
		return
	}
	// An edit must not let another cache share what this one would not, nor keep an error.
	frozen := slices.ContainsFunc(p.response, func(e edit) bool { return slices.Contains(sharingFields, e.name) }) &&
		(!lasting(status) || personal || isAuthorised(r) || isPrivate(h) || len(h["Set-Cookie"]) > 0)
	for _, e := range p.response {
		switch {
		case frozen && slices.Contains(sharingFields, e.name) && !hasDirective(e.values, "private", "no-store"):
		case e.values == nil:
			h[e.name] = nil // which also keeps net/http from adding its own, as for Date
		default:
			h[e.name] = e.values
		}
	}
}
