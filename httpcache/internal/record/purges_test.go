package record

import (
	"bytes"
	"net/http"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

var goldenRules = []Rule{
	{ID: 0xa1, Time: goldenTime, Scope: ScopePath, Soft: true, Text: []byte("/a")},
	{ID: 0xa2, Time: goldenTime, Scope: ScopeTag, Exact: true, Text: []byte("t")},
}

const goldenPage = "01 07 00000000000000a2 0000000000000007 00000000000000a0 0000000000000005 0000000000000003 0000000000000009 18fae27693b40000 01" +
	"00000000000000a1 18fae27693b40000 01 00 01 022f61" + "00000000000000a2 18fae27693b40000 03 01 00 0174"

func TestPagesOfPurgesKeepTheirBytes(t *testing.T) {
	page, value := Page{Born: goldenTime, Legacy: true, LegacyEpoch: 9, Number: 2, Last: Stamp{5, 0xa0}}, unhex(t, goldenPage)
	page.Turn()
	for _, rule := range goldenRules {
		page.Append(rule)
	}
	if got := page.Encode(); !bytes.Equal(got, value) || PageID(value) != 0xa2 {
		t.Errorf("the page encodes as\n%x, want\n%x", got, value)
	}
	for n := range len(value) + 1 {
		got, err := DecodePage(value[:n])
		rules, rulesErr := got.Rules()
		if whole := err == nil && rulesErr == nil; whole != (n == len(value)) {
			t.Errorf("%d of %d bytes: %v, %v", n, len(value), err, rulesErr)
		} else if diff := cmp.Diff(page, got, cmp.AllowUnexported(Page{})) + cmp.Diff(goldenRules, rules); whole && diff != "" {
			t.Error(diff)
		}
	}
}

func TestNotesKeepTheirBytes(t *testing.T) {
	header, note := http.Header{"A": {"1"}}, Note{Stamp: Stamp{5, 0xa0}, Sequential: true, Keep: time.Hour}
	var rec Record
	rec.Fields = field.Encode(header)
	if got := rec.Note(); got != (Note{}) {
		t.Errorf("a record of the first release has the note %+v", got)
	}
	rec.SetNote(note)
	if want := unhex(t, "01 16 00 0000000000000005 00000000000000a0 01 00000e10 00 0141 01 0131"); !bytes.Equal(rec.Fields, want) {
		t.Errorf("got %x, want %x", rec.Fields, want)
	}
	later := field.Encode(header).WithNote(append(bytes.Clone(rec.Fields.Note()), "more"...))
	for _, rec.Fields = range []field.Block{rec.Fields, later} {
		if !rec.Fields.Valid() || rec.Note() != note || !cmp.Equal(rec.Fields.Header(), header) {
			t.Errorf("%x reads as %+v and %v", rec.Fields, rec.Note(), rec.Fields.Header())
		}
	}
}

// FuzzPage checks that a page which decodes has the rules that its stamps count, and can be rebuilt from them.
func FuzzPage(f *testing.F) {
	f.Add(unhex(f, goldenPage))
	f.Fuzz(func(t *testing.T, value []byte) {
		page, err := DecodePage(value)
		rules, rulesErr := page.Rules()
		if err != nil || rulesErr != nil {
			return
		}
		again := page
		again.Last, again.rules = page.After, nil
		for _, rule := range rules {
			if again.Append(rule); rule.Scope >= Scopes {
				t.Fatalf("a rule has the scope %d", rule.Scope)
			}
		}
		if !bytes.Equal(again.Encode(), value) || PageID(value) != page.Last.ID {
			t.Fatalf("%x encodes again as %x", value, again.Encode())
		}
	})
}
