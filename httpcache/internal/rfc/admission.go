package rfc

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// Rules are a cache's own choices about what to store.
type Rules struct {
	Targets             []string // the targeted fields that it obeys
	StoreSetCookie      bool
	StaleIfError        time.Duration // where the response has no such directive
	StaleDespiteSMaxAge bool
	MaxHeaderBytes      int64
	Lifetime            func(r *http.Request, status int, header http.Header, lifetime time.Duration) time.Duration
}

// Shareable reports whether a response to r may reach other clients (RFC 9111 §3).
func (rules *Rules) Shareable(r *http.Request, h Head) bool {
	d := parseResponseDirectives(h.Header, rules.Targets)
	return rules.shareableUnder(r, h, &d)
}

func (rules *Rules) shareableUnder(r *http.Request, h Head, d *responseDirectives) bool {
	switch {
	case d.private:
	case d.mustUnderstand && http.StatusText(h.Status) == "":
	case d.noStore && !d.mustUnderstand:
	case len(r.Header["Authorization"]) > 0 && !d.public && !d.mustRevalidate && !d.sMaxAge.Set:
	case len(h.Header["Set-Cookie"]) > 0 && !rules.StoreSetCookie && !slices.Contains(d.withheld, "Set-Cookie"):
	default:
		return true
	}
	return false
}

// storableStatus is false for the statuses that answer a request's own
// conditions or range, and for those that RFC 6585 keeps out of caches.
func storableStatus(status int) bool {
	switch status {
	case 206, 304, 407, 412, 416, 428, 429, 431, 511:
		return false
	}
	return status >= 200 && status <= 999
}

// heuristicStatus lists the statuses of RFC 9110 §15.1.
func heuristicStatus(status int) bool {
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501:
		return true
	}
	return false
}

// endless reports whether a response is a live feed, which a later client must not get from its start.
func endless(h http.Header) bool {
	media := strings.ToLower(h.Get("Content-Type"))
	return strings.HasPrefix(media, "text/event-stream") || strings.HasPrefix(media, "multipart/x-mixed-replace")
}

// A Candidate is a response that may be stored, before it has an ID or a body.
type Candidate struct {
	Response
	Own    field.Block // the fields for its leader, with those that are not stored
	Vary   []string
	Tags   []string
	Groups []string
}

// Admit describes a response to r, and reports whether it may be stored and could be of use.
func (rules *Rules) Admit(r *http.Request, h Head) (Candidate, bool) {
	d := parseResponseDirectives(h.Header, rules.Targets)
	fields := h.EndToEnd()
	cand := Candidate{Response: describe(h, &d), Own: field.Encode(fields), Tags: parseTags(h.Header), Groups: ParseGroups(h.Header["Cache-Groups"])}
	if rules.StaleDespiteSMaxAge && (d.staleWhileRevalidate.Set || d.staleIfError.Set) {
		cand.Flags.Set(FlagNeverStale, d.noCache || d.mustRevalidate || d.proxyRevalidate)
	}
	if !d.staleIfError.Set {
		cand.StaleIfError = min(rules.StaleIfError, MaxDelta)
	}
	var selectable bool
	cand.Vary, selectable = parseVary(h.Header)
	if !storableStatus(h.Status) || h.Partial() || !rules.shareableUnder(r, h, &d) || !selectable || endless(h.Header) ||
		int64(len(cand.Own)-tagBytes(h.Header)) > rules.MaxHeaderBytes || !tagsFit(h.Header, slices.Concat(cand.Tags, cand.Groups)) {
		return cand, false
	}

	lifetime, allowed := freshnessLifetime(h, &d)
	if rules.Lifetime != nil {
		lifetime = min(rules.Lifetime(r, h.Status, h.Header, lifetime), MaxDelta)
		allowed = lifetime > 0 || allowed && lifetime == 0
	}
	cand.Lifetime = max(lifetime, 0)

	delete(fields, "Age")
	for _, name := range d.withheld {
		delete(fields, name)
	}
	cand.Fields = field.Encode(fields)
	useful := cand.Validatable() || !d.noCache && (lifetime > 0 || d.staleWhileRevalidate.Value > 0 || d.staleIfError.Value > 0)
	return cand, allowed && useful
}
