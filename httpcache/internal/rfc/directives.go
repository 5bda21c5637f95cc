package rfc

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// MaxDelta is what larger numbers of seconds count as (RFC 9111 §1.2.2).
const MaxDelta = 1 << 31 * time.Second

// A Delta is the argument of a directive that takes seconds.
type Delta struct {
	Set   bool
	Value time.Duration
}

// take keeps the first of repeated directives, and reads a bad number as zero,
// which makes a response stale (RFC 9111 §4.2.1).
func (d *Delta) take(arg string) {
	if !d.Set {
		d.Value, _ = parseSeconds(arg)
		d.Set = true
	}
}

func parseSeconds(s string) (time.Duration, bool) {
	var d time.Duration
	for i := range len(s) {
		if !isDigit(s[i]) {
			return 0, false
		}
		d = min(min(d, MaxDelta/9)*10+time.Duration(s[i]-'0')*time.Second, MaxDelta)
	}
	return d, s != ""
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

// splitDirective returns a directive's name in lower case, and its argument without quotes.
func splitDirective(m string) (name, arg string) {
	name, arg, _ = strings.Cut(m, "=")
	if len(arg) >= 2 && arg[0] == '"' && arg[len(arg)-1] == '"' {
		arg = arg[1 : len(arg)-1]
	}
	return strings.ToLower(name), arg
}

// RequestDirectives are those of RFC 9111 §5.2.1 and RFC 5861 §4.
type RequestDirectives struct {
	MaxAge, MaxStale, MinFresh, StaleIfError Delta
	NoCache, NoStore, OnlyIfCached           bool
}

// ParseRequestDirectives reads a request's Cache-Control.
func ParseRequestDirectives(h http.Header) RequestDirectives {
	var d RequestDirectives
	lines := h["Cache-Control"]
	if len(lines) == 0 {
		// net/http's HTTP/1 server has already made Cache-Control of this; others have not.
		pragma := h["Pragma"]
		d.NoCache = len(pragma) > 0 && pragma[0] == "no-cache"
		return d
	}
	for m := range field.Members(lines) {
		switch name, arg := splitDirective(m); name {
		case "max-age":
			d.MaxAge.take(arg)
		case "max-stale":
			d.MaxStale.take(arg)
			if arg == "" {
				d.MaxStale.Value = MaxDelta
			}
		case "min-fresh":
			d.MinFresh.take(arg)
		case "stale-if-error":
			d.StaleIfError.take(arg)
		case "no-cache":
			d.NoCache = true
		case "no-store":
			d.NoStore = true
		case "only-if-cached":
			d.OnlyIfCached = true
		}
	}
	return d
}

// DemandsValidation reports whether no stored response will do, however new.
func (d *RequestDirectives) DemandsValidation() bool {
	return d.NoCache || d.MaxAge.Set && d.MaxAge.Value == 0
}

// responseDirectives are those of RFC 9111 §5.2.2 and RFC 5861.
type responseDirectives struct {
	maxAge, sMaxAge, staleWhileRevalidate, staleIfError Delta

	noCache, noStore, private, public               bool
	mustRevalidate, proxyRevalidate, mustUnderstand bool

	withheld []string // the fields that no-cache names, which are not stored
	targeted bool     // these came from a targeted field, so Expires does not count
}

// neededFields cannot be withheld, as the cache reads them again after a 304.
var neededFields = []string{"Cache-Control", "Vary", "Surrogate-Key", "Cache-Tag", "Cache-Groups", "Content-Encoding"}

// parseResponseDirectives reads the first of targets that is valid (RFC 9213
// §2.2), and otherwise Cache-Control.
func parseResponseDirectives(h http.Header, targets []string) responseDirectives {
	d := firstDirectives(h, targets)
	d.withheld = slices.DeleteFunc(d.withheld, func(field string) bool {
		needed := slices.Contains(neededFields, field) || slices.Contains(targets, field)
		d.noCache = d.noCache || needed
		return needed
	})
	return d
}

func firstDirectives(h http.Header, targets []string) responseDirectives {
	if len(targets) == 0 {
		return parseCacheControl(h["Cache-Control"])
	}
	lines := h[targets[0]]
	d, ok := parseTargeted(lines)
	if ok {
		return d
	}
	d = firstDirectives(h, targets[1:])
	// An invalid field is ignored, but one bad member must not undo its refusal.
	if refused := parseCacheControl(lines); len(lines) > 0 {
		d.private = d.private || refused.private || refused.noStore
		d.noCache = d.noCache || refused.noCache
	}
	return d
}

func parseCacheControl(lines []string) responseDirectives {
	var d responseDirectives
	for m := range field.Members(lines) {
		d.take(splitDirective(m))
	}
	return d
}

func (d *responseDirectives) delta(name string) *Delta {
	switch name {
	case "max-age":
		return &d.maxAge
	case "s-maxage":
		return &d.sMaxAge
	case "stale-while-revalidate":
		return &d.staleWhileRevalidate
	case "stale-if-error":
		return &d.staleIfError
	}
	return nil
}

func (d *responseDirectives) take(name, arg string) {
	if seconds := d.delta(name); seconds != nil {
		seconds.take(arg)
		return
	}
	// A directive that restricts is obeyed even when it is badly written.
	if end := strings.IndexAny(name, "; \t"); end >= 0 && name[:end] != "public" {
		name, arg = name[:end], ""
	}
	switch name {
	case "no-cache":
		d.noCache = d.noCache || arg == "" || strings.Contains(arg, `"`)
		for field := range field.Members([]string{arg}) {
			d.withheld = append(d.withheld, http.CanonicalHeaderKey(field))
		}
	case "no-store":
		d.noStore = true
	case "private": // with or without field names, as RFC 9111 §5.2.2.7 allows
		d.private = true
	case "public":
		d.public = true
	case "must-revalidate":
		d.mustRevalidate = true
	case "proxy-revalidate":
		d.proxyRevalidate = true
	case "must-understand":
		d.mustUnderstand = true
	}
}
