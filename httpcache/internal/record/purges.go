package record

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/coopcache/coopcache/internal/wire"
)

// A Scope says what a rule's text is compared with.
type Scope byte

// The scopes of a rule.
const (
	ScopeURL  Scope = iota // the host, and then the path and query
	ScopePath              // the path and query, on any host
	ScopeKey
	ScopeTag
	Scopes // how many there are
)

// A Rule is one purge that could not be done by deleting a key.
type Rule struct {
	ID    uint64
	Time  time.Time // by the purger's clock, which decides only how stale a soft purge leaves a response
	Scope Scope
	Exact bool // the text is all of what it covers, and not a prefix
	Soft  bool
	Text  []byte
}

// A Page is a stretch of the list of purges. The newest page is the list's head.
type Page struct {
	// Of the whole list.
	Born        time.Time
	Legacy      bool   // it was the store's first, so it has every purge of the responses without a stamp
	LegacyEpoch uint64 // the tags' epoch at its birth

	Number uint64
	After  Stamp // the last rule of the page before, or for the first a random ID
	Last   Stamp // its own last rule, or After
	rules  []byte
}

// Append adds a rule to the page.
func (p *Page) Append(rule Rule) {
	b := wire.AppendTime(binary.BigEndian.AppendUint64(slices.Grow(slices.Clip(p.rules), 32+len(rule.Text)), rule.ID), rule.Time)
	b = wire.AppendBool(wire.AppendBool(append(b, byte(rule.Scope)), rule.Exact), rule.Soft)
	p.rules, p.Last = appendBytes(b, rule.Text), Stamp{p.Last.Position + 1, rule.ID}
}

// Size returns the bytes that its rules take.
func (p *Page) Size() int { return len(p.rules) }

// Turn makes the page the empty one that follows it.
func (p *Page) Turn() { p.Number, p.After, p.rules = p.Number+1, p.Last, nil }

// Rules returns the rules in order, or an error if they are damaged.
func (p *Page) Rules() ([]Rule, error) {
	var rules []Rule
	r, last := wire.NewReader(p.rules), p.After
	for r.Len() > 0 && r.Err() == nil {
		rule := Rule{ID: r.Uint64(), Time: r.Time(), Scope: Scope(r.Count(int(Scopes - 1))), Exact: r.Bool(), Soft: r.Bool(), Text: readBytes(&r)}
		rules, last = append(rules, rule), Stamp{last.Position + 1, rule.ID}
	}
	if last != p.Last {
		r.Fail("the page does not end with the rule that it names")
	}
	return rules, r.Finish()
}

// Encode returns the stored form of the page.
func (p *Page) Encode() []byte {
	b := append(make([]byte, 0, pageHeaderBytes+len(p.rules)), format, byte(kindPurges))
	for _, n := range [...]uint64{p.Last.ID, p.Last.Position, p.After.ID, p.After.Position, p.Number, p.LegacyEpoch} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return append(wire.AppendBool(wire.AppendTime(b, p.Born), p.Legacy), p.rules...)
}

const pageHeaderBytes = 2 + 6*8 + 8 + 1

// DecodePage reads a stored page. The result points into value.
func DecodePage(value []byte) (Page, error) {
	r := wire.NewReader(value)
	if readKind(&r) != kindPurges {
		r.Fail("not a page of purges")
	}
	p := Page{
		Last: Stamp{ID: r.Uint64(), Position: r.Uint64()}, After: Stamp{ID: r.Uint64(), Position: r.Uint64()},
		Number: r.Uint64(), LegacyEpoch: r.Uint64(), Born: r.Time(), Legacy: r.Bool(),
	}
	p.rules = r.Next(r.Len())
	return p, r.Finish()
}

// PageID returns the ID of a stored page's last rule without decoding the rest, or zero.
func PageID(value []byte) uint64 {
	if len(value) < pageHeaderBytes || value[0] != format || Kind(value[1]) != kindPurges {
		return 0
	}
	return binary.BigEndian.Uint64(value[2:])
}
