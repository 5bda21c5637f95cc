package purge

import (
	"math"
	"strings"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/record"
)

// A View is the list of purges as it was at one moment, ready for hits to consult. It never changes.
type View struct {
	slot  int         // where its head was found
	head  record.Page // without regard to its rules
	floor uint64      // the position before the oldest rule that it has
	ids   []uint64    // of the rules, from the floor on
	pages int         // how many it has been built from
	trees [record.Scopes]index

	// anyHost has the paths of the rules in ScopeURL, for a request whose public host is unknown.
	anyHost index

	retry time.Time // when to look again for a page that was missing; zero if none was
}

// unknown is the stamp of a response fetched while the list could not be read. No list has it.
var unknown = record.Stamp{Position: math.MaxUint64, ID: 1}

// Stamp returns the stamp of a response that is asked for now. The view may be nil.
func (v *View) Stamp() record.Stamp {
	if v == nil {
		return unknown
	}
	return v.head.Last
}

// Knows reports whether the view has every purge made since a stamp. A response
// with any other stamp must count as purged.
func (v *View) Knows(stamp record.Stamp) bool {
	if stamp == (record.Stamp{}) {
		return v.head.Legacy && v.floor == 0
	}
	i := stamp.Position - v.floor
	return stamp.Position >= v.floor && i < uint64(len(v.ids)) && v.ids[i] == stamp.ID
}

// LegacyEpoch returns the tags' epoch as it was when the list began.
func (v *View) LegacyEpoch() uint64 { return v.head.LegacyEpoch }

// A Match collects the rules that cover a response, under each of its names.
type Match struct {
	view  *View
	found marks
}

// Match begins a match.
func (v *View) Match() Match { return Match{view: v} }

// URL adds the rules for a host followed by a path and query.
func (m *Match) URL(hostAndPath string) {
	if slash := strings.IndexByte(hostAndPath, '/'); slash >= 0 {
		if host := WithoutDefaultPort(hostAndPath[:slash]); len(host) < slash {
			hostAndPath, slash = host+hostAndPath[slash:], len(host)
		}
		m.view.trees[record.ScopeURL].match(hostAndPath, &m.found)
		m.view.trees[record.ScopePath].match(hostAndPath[slash:], &m.found)
	}
}

// PathOfAnyHost adds the rules that cover a path on some host.
func (m *Match) PathOfAnyHost(path string) {
	m.view.anyHost.match(path, &m.found)
	m.view.trees[record.ScopePath].match(path, &m.found)
}

// Key adds the rules for a key.
func (m *Match) Key(key string) { m.view.trees[record.ScopeKey].match(key, &m.found) }

// Tag adds the rules for a tag.
func (m *Match) Tag(tag string) { m.view.trees[record.ScopeTag].match(tag, &m.found) }

// Tags adds the rules for the tags in a record's tokens.
func (m *Match) Tags(tokens []byte) {
	if m.view.trees[record.ScopeTag].filter != nil {
		for _, b := range bindings(tokens) {
			m.Tag(b.Tag)
		}
	}
}

// Since reports whether a rule has removed a response with that stamp, and when
// one made it stale. That time is zero if none has.
func (m *Match) Since(stamp record.Stamp) (removed bool, staleAt time.Time) {
	if m.found.soft > stamp.Position {
		staleAt = time.Unix(0, m.found.softTime)
	}
	return m.found.hard > stamp.Position, staleAt
}

// WithoutDefaultPort returns a host as rules have it. They cover both schemes, so neither's port counts.
func WithoutDefaultPort(host string) string {
	return strings.TrimSuffix(strings.TrimSuffix(host, ":443"), ":80")
}

// add extends a view that is being built by the rules of a page which it lacks.
func (v *View) add(page *record.Page, rules []record.Rule) {
	known := v.floor + uint64(len(v.ids)) - 1
	for i, rule := range rules {
		position, text := page.After.Position+1+uint64(i), string(rule.Text)
		if position <= known {
			continue
		}
		m := marks{hard: position}
		if rule.Soft {
			m = marks{soft: position, softTime: rule.Time.UnixNano()}
		}
		v.ids = append(v.ids, rule.ID)
		v.trees[rule.Scope] = v.trees[rule.Scope].with(text, rule.Exact, m)
		if slash := strings.IndexByte(text, '/'); rule.Scope == record.ScopeURL && slash >= 0 {
			v.anyHost = v.anyHost.with(text[slash:], rule.Exact, m)
		}
	}
}
