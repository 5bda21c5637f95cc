package httpcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/purge"
	"github.com/coopcache/coopcache/httpcache/internal/record"
)

// ErrOutdated is wrapped by the error for a purge that was refused, because a
// member of the array runs a release that would go on serving the responses.
var ErrOutdated = errors.New("httpcache: a member of the array is too old for this kind of purge")

// A Selection is some responses to purge. Exactly one of its first five fields is set.
type Selection struct {
	// URL is an absolute URL, or a path and query on every host.
	URL string

	// Prefix is the start of such a URL or path. It is compared byte by byte, so
	// "/img" covers "/imgs/a" too. A * at its end means nothing more.
	Prefix string

	// Host is a host's name, with a port if it is to cover only that one.
	Host string

	// Tag is as for [Cache.PurgeTag].
	Tag string

	// All is every response.
	All bool

	// Soft makes the responses stale instead of removing them. So the origin can
	// confirm one with a 304, and it can stand in while the origin fails.
	Soft bool
}

// maxPattern is the most of a URL that the list of purges compares.
const maxPattern = 2000

// Invalidate purges a selection, with the promise that [Cache.Purge] makes. It
// takes the same time however much is stored.
//
// All but a hard purge of an absolute URL or of a tag go on a list in the store,
// which keeps the last 2 MiB of them: some 30,000. A response that is older than
// all of those counts as purged.
func (c *Cache) Invalidate(ctx context.Context, s Selection) error {
	if err := s.check(); err != nil {
		return err
	}
	if strings.Contains(s.URL, "*") && !c.isStored(ctx, s.URL) {
		return fmt.Errorf("%w: URL %.200q is not stored, and * is no wildcard; to purge all that starts with some text, use prefix=", ErrInvalid, s.URL)
	}
	switch {
	case s.Soft:
	case s.Tag != "":
		return c.PurgeTag(ctx, s.Tag)
	case s.URL != "" && s.URL[0] != '/':
		return c.Purge(ctx, s.URL)
	}
	rules, err := c.rulesFor(s)
	if err != nil {
		return err
	}
	if members := c.store.Outdated(); len(members) > 0 {
		return fmt.Errorf("%w: upgrade %q first, or purge by whole URL or by tag", ErrOutdated, members)
	}
	for i := range rules {
		rule := &rules[i]
		if rule.Soft = s.Soft; len(rule.Text) > maxPattern {
			rule.Text, rule.Exact = rule.Text[:maxPattern], false
		}
	}
	if err := c.purges.Append(ctx, rules...); err != nil {
		return fmt.Errorf("httpcache: purge: %w", err)
	}
	c.pool.Counts.Purges.Add(1)
	return nil
}

// check refuses a selection that cannot mean what its author did, whatever is stored.
func (s Selection) check() error {
	set := 0
	for _, is := range [...]bool{s.URL != "", s.Prefix != "", s.Host != "", s.Tag != "", s.All} {
		if is {
			set++
		}
	}
	var err error
	switch {
	case set != 1:
		err = fmt.Errorf("%w: a selection with %d of URL, Prefix, Host, Tag and All, want one", ErrInvalid, set)
	case s.Tag != "":
		err = checkTag(s.Tag)
	case s.URL != "":
		_, err = parsePattern(s.URL)
	case strings.Contains(strings.TrimSuffix(s.Prefix, "*"), "*") || s.Prefix == "*":
		err = fmt.Errorf("%w: prefix %.200q, want the start of a URL or path, as * is no wildcard", ErrInvalid, s.Prefix)
	case strings.Contains(s.Prefix, "#"):
		err = fmt.Errorf("%w: prefix %.200q, want no fragment, which clients do not send; a # in a path is %%23", ErrInvalid, s.Prefix)
	case s.Prefix != "":
		_, err = parsePattern(strings.TrimSuffix(s.Prefix, "*"))
	case s.Host != "":
		if u, bad := parsePattern("http://" + s.Host); bad != nil || u.Host != s.Host {
			err = fmt.Errorf("%w: host %.200q, want one name in ASCII such as example.com, with no scheme, path or *", ErrInvalid, s.Host)
		}
	}
	return err
}

// parsePattern parses an absolute URL, or a path.
func parsePattern(text string) (*url.URL, error) {
	if _, query, _ := strings.Cut(text, "?"); strings.Contains(query, " ") {
		return nil, fmt.Errorf("%w: query %.200q, want + or %%20 for a space, as clients send it; within url= those are %%2B and %%2520", ErrInvalid, query)
	}
	if !strings.HasPrefix(text, "/") {
		u, err := parseURL(text)
		if err == nil && strings.ContainsFunc(u.Host, func(r rune) bool { return r > unicode.MaxASCII || r == '*' }) {
			return nil, fmt.Errorf("%w: host %.200q, want one name as clients send it: in ASCII (xn--), with no *", ErrInvalid, u.Host)
		}
		return u, err
	}
	u, err := parseURL("http://host" + text)
	if err != nil {
		return nil, fmt.Errorf("%w: path %.200q, want one that is escaped as in a URL", ErrInvalid, text)
	}
	u.Host = ""
	return u, nil
}

// isStored reports whether the store has something under an absolute URL.
func (c *Cache) isStored(ctx context.Context, text string) bool {
	u, err := parseURL(text)
	return err == nil && slices.ContainsFunc(spellings(*u), func(u url.URL) bool {
		_, ok := c.store.Get(ctx, c.key(u))
		return ok
	})
}

// rulesFor returns the entries in the list of purges that cover a valid selection.
func (c *Cache) rulesFor(s Selection) ([]record.Rule, error) {
	var rules []record.Rule
	add := func(scope record.Scope, text string, exact bool) {
		if !slices.ContainsFunc(rules, func(r record.Rule) bool { return r.Scope == scope && string(r.Text) == text }) {
			rules = append(rules, record.Rule{Scope: scope, Text: []byte(text), Exact: exact})
		}
	}
	switch {
	case s.All:
		add(record.ScopeKey, "", false)
	case s.Tag != "":
		add(record.ScopeTag, s.Tag, true)
	case s.Host != "":
		host := purge.WithoutDefaultPort(field.LowerASCII(s.Host))
		if add(record.ScopeURL, host+"/", false); (&url.URL{Host: s.Host}).Port() == "" {
			add(record.ScopeURL, host+":", false)
		}
	default:
		exact := s.URL != ""
		u, err := parsePattern(cmp.Or(s.URL, strings.TrimSuffix(s.Prefix, "*")))
		if err != nil {
			return nil, err
		}
		if u.Host == "" {
			add(record.ScopePath, u.RequestURI(), exact)
		} else {
			add(record.ScopeURL, purge.WithoutDefaultPort(field.LowerASCII(u.Host))+u.RequestURI(), exact)
		}
		// Other URLs may have the same key.
		switch {
		case !exact || c.cfg.Key == nil:
		case u.Host != "":
			for _, u := range spellings(*u) {
				add(record.ScopeKey, c.key(u), true)
			}
		default:
			u.Host = "host.invalid"
			if path, ok := strings.CutPrefix(c.key(*u), "http://"+u.Host); ok {
				add(record.ScopePath, path, true)
			}
		}
	}
	return rules, nil
}

// ParseSelections reads the query of an admin route, such as "prefix=/img/&soft=1".
// It takes any number of url, prefix, host and tag, all=1, and soft=1 for them all.
func ParseSelections(rawQuery string) ([]Selection, error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	var all []Selection
	var soft bool
	for _, name := range slices.Sorted(maps.Keys(query)) {
		for _, value := range query[name] {
			s, err := parseSelection(name, value)
			if soft = soft || s.Soft; err != nil {
				return nil, err
			}
			if s.Soft = false; s != (Selection{}) {
				all = append(all, s)
			}
		}
	}
	if len(all) == 0 {
		return nil, fmt.Errorf("%w: nothing to purge; want url=URL, prefix=URL_OR_PATH, host=HOST, tag=TAG or all=1", ErrInvalid)
	}
	for i := range all {
		if all[i].Soft = soft; all[i].check() != nil {
			return nil, all[i].check()
		}
	}
	return all, nil
}

func parseSelection(name, value string) (s Selection, err error) {
	switch name {
	case "url":
		s.URL = value
	case "prefix":
		s.Prefix = value
	case "host":
		s.Host = value
	case "tag":
		s.Tag = value
	case "all":
		s.All, err = strconv.ParseBool(value)
	case "soft":
		s.Soft, err = strconv.ParseBool(value)
	default:
		// Left unescaped, the target's own query would be cut off, and the wrong URL purged.
		return s, fmt.Errorf("%w: unknown parameter %.80q; want url, prefix, host, tag, all or soft, with any & in a URL escaped as %%26", ErrInvalid, name)
	}
	switch {
	case err != nil:
		return s, fmt.Errorf("%w: %s is %.80q, want 1 or 0", ErrInvalid, name, value)
	case value == "":
		return s, fmt.Errorf("%w: nothing to purge in %s=", ErrInvalid, name)
	}
	return s, nil
}
