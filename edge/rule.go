package edge

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/coopcache/coopcache/edge/internal/compress"
	"github.com/coopcache/coopcache/edge/internal/pathmatch"
	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/stack"
)

// A Rule changes how a site treats some of its paths. A nil field leaves what earlier
// rules have said; an empty list or a false takes it back. Write a value as new(true) or
// new(time.Hour). Lists replace earlier ones, while statuses and header fields add up by name.
//
// No rule shares a response that is private or no-store, nor changes the lifetime of an
// answer to a request with Authorization.
type Rule struct {
	// Path is matched against the decoded path, in which * stands for any run of
	// characters, slashes too. The default is every path.
	Path string `key:"path"`

	// Bypass sends requests to the origin without reading or writing the cache.
	// BypassCookies and BypassHeaders do so for those that have one of these
	// cookies or fields. A cookie's name may have a *.
	Bypass        *bool    `key:"bypass"`
	BypassCookies []string `key:"bypass_cookies"`
	BypassHeaders []string `key:"bypass_headers"`

	// DefaultTTL is the lifetime of a success or a permanent redirect for which the
	// origin gives none. TTL is its lifetime whatever the origin says.
	DefaultTTL *time.Duration `key:"default_ttl"`
	TTL        *time.Duration `key:"ttl"`

	// StatusTTL is as TTL, and comes before it, for a status such as "404" or a class
	// such as "5xx". With a lifetime of zero, every request goes to the origin.
	StatusTTL map[string]time.Duration `key:"status_ttl"`

	// StaleIfError is how long past its lifetime a response stands in for a failing
	// origin, unless it says otherwise itself.
	StaleIfError *time.Duration `key:"stale_if_error"`

	// MaxObjectSize is the largest body that is stored. Zero leaves the earlier limit.
	MaxObjectSize stack.Size `key:"max_object_size"`

	// IgnoreQuery names query parameters, perhaps with a *, that are dropped from a
	// GET or HEAD. SortQuery orders the rest by name. The origin sees the result.
	IgnoreQuery []string `key:"ignore_query"`
	SortQuery   *bool    `key:"sort_query"`

	// IgnoreClientNoCache keeps a client's Cache-Control and Pragma, as of a
	// browser's reload, from causing a request to the origin.
	IgnoreClientNoCache *bool `key:"ignore_client_no_cache"`

	// DropSetCookie removes Set-Cookie from answers to a GET or HEAD that is not
	// bypassed, so that they can be stored.
	DropSetCookie *bool `key:"drop_set_cookie"`

	// FollowRedirects lists origins, such as "https://storage.example.com". A redirect
	// to one is followed, and its answer is stored under the URL that the client asked for.
	FollowRedirects []string `key:"follow_redirects"`

	// Compress lists the codings, "zstd" and "gzip", with which text is encoded
	// before it is stored. A client gets the first that it accepts.
	Compress []string `key:"compress"`

	// These change the requests that the origin gets.
	SetRequestHeaders    map[string]string `key:"set_request_headers"`
	RemoveRequestHeaders []string          `key:"remove_request_headers"`

	// These change the responses that clients get, and not what is stored.
	SetResponseHeaders    map[string]string `key:"set_response_headers"`
	RemoveResponseHeaders []string          `key:"remove_response_headers"`

	// HideSurrogateKeys keeps Surrogate-Key and Cache-Tag from clients. Purges by tag
	// still work here, but not in a cache in front of this one.
	HideSurrogateKeys *bool `key:"hide_surrogate_keys"`
}

// A policy is what all the rules that match a path add up to.
type policy struct {
	bypass, sortQuery, ignoreNoCache, dropSetCookie, hideKeys bool

	// readsFields and editsFields spare most hits a look at the lists below.
	readsFields, editsFields bool

	bypassCookies, bypassHeaders []string
	ignoreQuery                  []string
	request, response            []edit

	defaultTTL, ttl, staleIfError *time.Duration
	maxObjectSize                 stack.Size
	statusTTL                     map[int]time.Duration // a class is under its first digit
	follow                        []string              // each as scheme://host, in lower case
	compress                      []string
}

// An edit sets a header field, or removes it if values is nil.
type edit struct {
	name   string
	values []string
}

// A ruleSet is a site's rules made ready for requests.
type ruleSet struct {
	rules *pathmatch.Index[policy]

	// hasPaths says that rules differ by path, so a path that the origin may read otherwise is a risk.
	hasPaths bool
}

// compileRules gives sites with the same rules one set, which then stays in the processor's cache.
func (b *builder) compileRules(key string, rules []Rule) (ruleSet, error) {
	text, _ := json.Marshal(rules) // every field encodes
	set, known := b.ruleSets[string(text)]
	if known {
		return set, nil
	}
	rules = slices.Clone(rules)
	patterns := make([]string, len(rules))
	for i, r := range rules {
		if err := r.check(fmt.Sprintf("%s[%d]", key, i)); err != nil {
			return set, err
		}
		// The index merges some rules later, when the caller may have changed its own.
		rules[i] = r.clone()
		patterns[i] = cmp.Or(r.Path, "*")
		set.hasPaths = set.hasPaths || r.Path != ""
	}
	set.rules = pathmatch.New(patterns, func(matched []int) *policy {
		p := new(policy)
		for _, i := range matched {
			p.apply(rules[i])
		}
		return p
	})
	if !bytes.Contains(text, []byte(`\ufffd`)) { // which stands for any byte that is not UTF-8
		b.ruleSets[string(text)] = set
	}
	return set, nil
}

func (r Rule) clone() Rule {
	for _, list := range []*[]string{&r.BypassCookies, &r.BypassHeaders, &r.IgnoreQuery, &r.FollowRedirects, &r.Compress, &r.RemoveRequestHeaders, &r.RemoveResponseHeaders} {
		*list = slices.Clone(*list)
	}
	r.StatusTTL, r.SetRequestHeaders, r.SetResponseHeaders = maps.Clone(r.StatusTTL), maps.Clone(r.SetRequestHeaders), maps.Clone(r.SetResponseHeaders)
	return r
}

func override[T any](p *T, with *T) {
	if with != nil {
		*p = *with
	}
}

func overrideList(p *[]string, with []string, tidy func(string) string) {
	if with != nil {
		*p = make([]string, len(with))
		for i, item := range with {
			(*p)[i] = tidy(item)
		}
	}
}

func asIs(text string) string { return text }

func (p *policy) apply(r Rule) {
	override(&p.bypass, r.Bypass)
	override(&p.sortQuery, r.SortQuery)
	override(&p.ignoreNoCache, r.IgnoreClientNoCache)
	override(&p.dropSetCookie, r.DropSetCookie)
	override(&p.hideKeys, r.HideSurrogateKeys)
	overrideList(&p.bypassCookies, r.BypassCookies, asIs)
	overrideList(&p.bypassHeaders, r.BypassHeaders, http.CanonicalHeaderKey)
	overrideList(&p.ignoreQuery, r.IgnoreQuery, asIs)
	overrideList(&p.compress, r.Compress, asIs)
	overrideList(&p.follow, r.FollowRedirects, func(text string) string {
		u, _ := parseOrigin(text) // check has passed
		return originOf(u)
	})
	p.defaultTTL, p.ttl = cmp.Or(r.DefaultTTL, p.defaultTTL), cmp.Or(r.TTL, p.ttl)
	p.staleIfError, p.maxObjectSize = cmp.Or(r.StaleIfError, p.staleIfError), cmp.Or(r.MaxObjectSize, p.maxObjectSize)
	for text, ttl := range r.StatusTTL {
		if p.statusTTL == nil {
			p.statusTTL = map[int]time.Duration{}
		}
		p.statusTTL[parseStatus(text)] = ttl
	}
	p.request = addEdits(p.request, r.RemoveRequestHeaders, r.SetRequestHeaders)
	p.response = addEdits(p.response, r.RemoveResponseHeaders, r.SetResponseHeaders)
	p.readsFields, p.editsFields = len(p.bypassCookies)+len(p.bypassHeaders) > 0, len(p.request)+len(p.response) > 0
}

func addEdits(edits []edit, remove []string, set map[string]string) []edit {
	add := func(name string, values []string) {
		name = http.CanonicalHeaderKey(name)
		edits = append(slices.DeleteFunc(edits, func(e edit) bool { return e.name == name }), edit{name, values})
	}
	for _, name := range remove {
		add(name, nil)
	}
	for _, name := range slices.Sorted(maps.Keys(set)) {
		add(name, []string{set[name]})
	}
	return edits
}

// parseStatus returns a status, the first digit of a class, or 0.
func parseStatus(text string) int {
	digits, class := strings.CutSuffix(strings.ToLower(text), "xx")
	if n, _ := strconv.Atoi(digits); class && n >= 2 && n <= 5 || !class && n >= 200 && n <= 599 {
		return n
	}
	return 0
}

// severalPaths finds the ways in which other programs list paths, such as "/a, /b" and "*.{css,js}".
var severalPaths = regexp.MustCompile(`[,|]\s*[/*]|\{.*,.*\}|\(.*\|.*\)`)

// checkNames refuses an item that would never match, such as a list without its brackets.
func checkNames(key string, names []string, separators string) error {
	for i, name := range names {
		if strings.ContainsAny(name, separators) {
			return setting.Errorf("`%s[%d]` is %q; want one name, or a list such as [a, b]", key, i, name)
		}
	}
	return nil
}

func (r Rule) check(key string) error {
	if r.Path != "" && r.Path[0] != '/' && r.Path[0] != '*' || strings.Contains(r.Path, "?") {
		return setting.Errorf("`%s.path` is %q; want one that starts with / or *, and has no query, such as /assets/*", key, r.Path)
	}
	if severalPaths.MatchString(r.Path) {
		return setting.Errorf("`%s.path` is %q; only * is special in a path, so write a rule for each", key, r.Path)
	}
	for _, d := range []*time.Duration{r.TTL, r.DefaultTTL, r.StaleIfError} {
		if d != nil && *d < 0 || r.MaxObjectSize < 0 {
			return setting.Errorf("`%s` has a time or a size below 0", key)
		}
	}
	for _, status := range slices.Sorted(maps.Keys(r.StatusTTL)) {
		if parseStatus(status) == 0 || r.StatusTTL[status] < 0 {
			return setting.Errorf("`%s.status_ttl.%s`: want a status such as 404 or a class such as 5xx, and a time of 0 or more", key, status)
		}
	}
	for i, text := range r.FollowRedirects {
		if u, err := parseOrigin(text); err != nil || len(u.Path) > 1 || u.RawQuery != "" || strings.Contains(u.Host, "*") {
			return setting.Errorf("`%s.follow_redirects[%d]` is %q; want a scheme and one host, such as https://storage.example.com", key, i, text)
		}
	}
	for i, coding := range r.Compress {
		if !compress.Known(coding) {
			return setting.Errorf("`%s.compress[%d]` is %q; want zstd or gzip", key, i, coding)
		}
	}
	for i, name := range r.BypassHeaders {
		if !httpguts.ValidHeaderFieldName(name) {
			return setting.Errorf("`%s.bypass_headers[%d]`: %q is not the name of a field", key, i, name)
		}
	}
	return cmp.Or(checkNames(key+".bypass_cookies", r.BypassCookies, ",;= "), checkNames(key+".ignore_query", r.IgnoreQuery, ",&= "),
		checkEdits(key+".remove_request_headers", r.RemoveRequestHeaders, nil), checkEdits(key+".set_request_headers", nil, r.SetRequestHeaders),
		checkEdits(key+".remove_response_headers", r.RemoveResponseHeaders, nil), checkEdits(key+".set_response_headers", nil, r.SetResponseHeaders))
}

// framingFields say which bytes a message holds, or where it goes. An edit of one would corrupt it.
var framingFields = []string{
	"Host", "Connection", "Upgrade", "Te", "Trailer", "Transfer-Encoding", "Content-Length", "Content-Encoding", "Content-Range", "Cdn-Loop",
}

// partFields may be removed from a request, but the cache would not know of one that was added.
var partFields = []string{"Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"}

func checkEdits(key string, remove []string, set map[string]string) error {
	for _, name := range slices.Concat(remove, slices.Sorted(maps.Keys(set))) {
		switch canonical := http.CanonicalHeaderKey(name); {
		case !httpguts.ValidHeaderFieldName(name):
			return setting.Errorf("`%s`: %q is not the name of a field", key, name)
		case canonical == "Host":
			return setting.Errorf("`%s`: a rule may not change Host; use the site's origin_host", key)
		case slices.Contains(framingFields, canonical) || set != nil && slices.Contains(partFields, canonical):
			return setting.Errorf("`%s`: a rule may not change %s", key, canonical)
		case !httpguts.ValidHeaderFieldValue(set[name]):
			return setting.Errorf("`%s.%s`: the value has a line break or another control character", key, name)
		}
	}
	return nil
}
