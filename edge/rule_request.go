package edge

import (
	"cmp"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/edge/internal/pathmatch"
)

// policyFor returns the rules of a URL's decoded path. It reports false for a path that
// origins read in different ways: one takes /assets/../account as it is and another as
// /account, and /assets%2Fa is in /assets/ for some alone. Neither place's rules can be
// trusted for such a path, so it must not be cached.
func (s ruleSet) policyFor(u *url.URL) (p *policy, plain bool) {
	p, plain = s.policyOfPath(cmp.Or(u.Path, "/"))
	if plain && s.hasPaths && strings.Contains(u.RawPath, "%2") {
		if withSlashesEscaped, err := url.PathUnescape(escapeSlashes.Replace(u.RawPath)); err == nil {
			other, _ := s.policyOfPath(withSlashesEscaped)
			plain = other == p
		}
	}
	return p, plain
}

var escapeSlashes = strings.NewReplacer("%2F", "%252F", "%2f", "%252F")

func (s ruleSet) policyOfPath(asked string) (p *policy, plain bool) {
	if !s.hasPaths || !mayBeUnclean(asked) {
		return s.rules.Find(asked), true
	}
	clean := path.Clean(asked)
	if strings.HasSuffix(asked, "/") && clean != "/" {
		clean += "/"
	}
	for segment := range strings.FieldsFuncSeq(asked, func(c rune) bool { return c == '/' || c == '\\' }) {
		if name, _, _ := strings.Cut(segment, ";"); name == ".." {
			return s.rules.Find(clean), false
		}
	}
	return s.rules.Find(clean), true
}

func mayBeUnclean(path string) bool {
	for i := 1; i < len(path); i++ {
		if c := path[i]; (c == '.' || c == '/') && (path[i-1] == '/' || path[i-1] == '\\') {
			return true
		}
	}
	return false
}

// isPersonal reports whether a request has a cookie or a field for which it is to skip the cache.
func (p *policy) isPersonal(h http.Header) bool {
	if !p.readsFields {
		return false
	}
	for _, name := range p.bypassHeaders {
		if len(h[name]) > 0 {
			return true
		}
	}
	if len(p.bypassCookies) == 0 {
		return false
	}
	// net/http's parser skips a cookie that is not well formed, which the origin may still take.
	for _, line := range h["Cookie"] {
		for cookie := range strings.SplitSeq(line, ";") {
			if name, _, _ := strings.Cut(cookie, "="); matchesAny(p.bypassCookies, strings.TrimSpace(name)) {
				return true
			}
		}
	}
	return false
}

func matchesAny(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return pathmatch.Match(pattern, name) })
}

// tidyRequest runs before the cache, so that a variant is chosen by what the origin will see.
func (p *policy) tidyRequest(h http.Header, cached bool) {
	if p.editsFields {
		for _, e := range p.request {
			if e.values == nil {
				delete(h, e.name)
			}
		}
	}
	if cached && p.ignoreNoCache {
		delete(h, "Pragma")
		if len(h["Cache-Control"]) > 0 && !hasDirective(h["Cache-Control"], "only-if-cached") { // a sibling's, which costs the origin nothing
			delete(h, "Cache-Control")
		}
	}
}

// completeRequest runs after the cache. So the site's own credentials, which are the
// same for every client, do not make a response private.
func (p *policy) completeRequest(h http.Header) {
	for _, e := range p.request {
		if e.values != nil {
			h[e.name] = slices.Clone(e.values)
		}
	}
}

// cleanQuery drops and orders parameters, and leaves the bytes of the others as they are.
func (p *policy) cleanQuery(query string) string {
	if query == "" || len(p.ignoreQuery) == 0 && !p.sortQuery {
		return query
	}
	var room [16]string
	kept, changed := room[:0], false
	for parameter := range strings.SplitSeq(query, "&") {
		if parameter == "" || matchesAny(p.ignoreQuery, parameterName(parameter)) {
			changed = true
		} else {
			kept = append(kept, parameter)
		}
	}
	// Parameters of one name keep their order, which can matter to the origin.
	byName := func(a, b string) int { return strings.Compare(parameterName(a), parameterName(b)) }
	if p.sortQuery && !slices.IsSortedFunc(kept, byName) {
		slices.SortStableFunc(kept, byName)
		changed = true
	}
	if !changed {
		return query
	}
	return strings.Join(kept, "&")
}

func parameterName(parameter string) string {
	name, _, _ := strings.Cut(parameter, "=")
	if decoded, err := url.QueryUnescape(name); err == nil {
		return decoded
	}
	return name
}
