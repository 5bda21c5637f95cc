package httpcache

import (
	"iter"
	"net/http"
	"slices"
	"strings"
	"time"
)

// maxDelta is what larger numbers of seconds count as (RFC 9111 §1.2.2).
const maxDelta = 1 << 31 * time.Second

// A delta is the argument of a directive that takes seconds.
type delta struct {
	set   bool
	value time.Duration
}

// take keeps the first of repeated directives, and reads a bad number as zero,
// which makes a response stale (RFC 9111 §4.2.1).
func (d *delta) take(arg string) {
	if !d.set {
		d.value, _ = parseSeconds(arg)
		d.set = true
	}
}

func parseSeconds(s string) (time.Duration, bool) {
	var d time.Duration
	for i := range len(s) {
		if !isDigit(s[i]) {
			return 0, false
		}
		d = min(min(d, maxDelta/9)*10+time.Duration(s[i]-'0')*time.Second, maxDelta)
	}
	return d, s != ""
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

// members yields the members of a comma-separated field, without the spaces
// around them. A comma in a quoted string separates nothing.
func members(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for line != "" {
				end := memberEnd(line)
				if m := strings.Trim(line[:end], " \t"); m != "" && !yield(m) {
					return
				}
				line = line[min(end+1, len(line)):]
			}
		}
	}
}

// memberEnd returns the index of the first comma outside quotes. A quote that
// is never closed quotes nothing, so that it cannot hide a later no-store.
func memberEnd(s string) int {
	for i := 0; i < len(s); i++ {
		switch s[i] {
		case ',':
			return i
		case '"':
			i += max(quotedLen(s[i:])-1, 0)
		}
	}
	return len(s)
}

// quotedLen returns the length of the quoted string that starts s, or 0 if it has no end.
func quotedLen(s string) int {
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return 0
}

// splitDirective returns a directive's name in lower case, and its argument without quotes.
func splitDirective(m string) (name, arg string) {
	name, arg, _ = strings.Cut(m, "=")
	if len(arg) >= 2 && arg[0] == '"' && arg[len(arg)-1] == '"' {
		arg = arg[1 : len(arg)-1]
	}
	return strings.ToLower(name), arg
}

// requestDirectives are those of RFC 9111 §5.2.1 and RFC 5861 §4.
type requestDirectives struct {
	maxAge, maxStale, minFresh, staleIfError delta
	noCache, noStore, onlyIfCached           bool
}

func parseRequestDirectives(h http.Header) requestDirectives {
	var d requestDirectives
	lines := h["Cache-Control"]
	if len(lines) == 0 {
		return d
	}
	for m := range members(lines) {
		switch name, arg := splitDirective(m); name {
		case "max-age":
			d.maxAge.take(arg)
		case "max-stale":
			d.maxStale.take(arg)
			if arg == "" {
				d.maxStale.value = maxDelta
			}
		case "min-fresh":
			d.minFresh.take(arg)
		case "stale-if-error":
			d.staleIfError.take(arg)
		case "no-cache":
			d.noCache = true
		case "no-store":
			d.noStore = true
		case "only-if-cached":
			d.onlyIfCached = true
		}
	}
	return d
}

// demandsValidation reports whether no stored response will do, however new.
func (d *requestDirectives) demandsValidation() bool {
	return d.noCache || d.maxAge.set && d.maxAge.value == 0
}

// responseDirectives are those of RFC 9111 §5.2.2 and RFC 5861.
type responseDirectives struct {
	maxAge, sMaxAge, staleWhileRevalidate, staleIfError delta

	noCache, noStore, private, public               bool
	mustRevalidate, proxyRevalidate, mustUnderstand bool

	withheld []string // the fields that no-cache names, which are not stored
	targeted bool     // these came from a targeted field, so Expires does not count
}

// neededFields cannot be withheld, as the cache reads them again after a 304.
var neededFields = []string{"Cache-Control", "Vary", "Surrogate-Key", "Cache-Tag", "Content-Encoding"}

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
	for _, name := range targets {
		if d, ok := parseTargeted(h[name]); ok {
			return d
		}
	}
	var d responseDirectives
	for m := range members(h["Cache-Control"]) {
		d.take(splitDirective(m))
	}
	return d
}

func (d *responseDirectives) delta(name string) *delta {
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
		for field := range members([]string{arg}) {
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
