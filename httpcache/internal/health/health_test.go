package health

import (
	"strconv"
	"testing"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

var start = time.Unix(1_800_000_000, 0)

// asks reports whether a request would go to the origin, and ends its probe.
func (t *Table) asks(host, key string, covers rfc.Fault, now time.Time) bool {
	p, ask := t.Ask(host, key, covers, now)
	p.End()
	return ask
}

func TestPausesDoubleUpToFiveSeconds(t *testing.T) {
	var table Table
	now := start
	for _, seconds := range []int{0, 1, 2, 4, 5, 5, 5, 5, 5, 5, 5, 5} {
		table.Failed("h", "k", rfc.Erring, now)
		now = now.Add(time.Duration(seconds) * time.Second)
		if seconds > 0 && table.asks("h", "k", rfc.Erring, now.Add(-1)) || !table.asks("h", "k", rfc.Erring, now) {
			t.Fatalf("at %v the pause is not %d s", now.Sub(start), seconds)
		}
	}
}

func TestOneProbeAtATimeUntilTheOriginAnswers(t *testing.T) {
	var table Table
	table.Failed("h", "k", rfc.Erring, start)
	probe, ask := table.Ask("h", "k", rfc.Erring, start)
	if !ask || table.asks("h", "k", rfc.Erring, start.Add(time.Hour)) {
		t.Fatal("want the first request to ask, and no other beside it")
	}
	if !table.asks("h", "k", rfc.Hung, start) {
		t.Error("a request whose response does not cover the fault was kept from the origin")
	}
	table.Answered("h", "k")
	if !table.asks("h", "k", rfc.Erring, start) {
		t.Error("a request was kept from an origin that has answered")
	}
	if probe.End(); len(table.entries) != 0 {
		t.Errorf("a healthy origin has %d entries", len(table.entries))
	}
}

func TestHostFailsByManyResourcesAndNotByOne(t *testing.T) {
	var table Table
	for range 2 * hostAfter {
		table.Failed("h", "broken", rfc.Hung, start)
	}
	if !table.asks("h", "other", rfc.Hung, start) {
		t.Fatal("one resource has failed its host")
	}
	for i := range hostAfter {
		table.Failed("h", strconv.Itoa(i), rfc.Hung, start)
	}
	if table.asks("h", "other", rfc.Hung, start) || !table.asks("g", "other", rfc.Hung, start) {
		t.Fatal("want a pause for the failing host alone")
	}
	if table.Answered("h", "0"); !table.asks("h", "other", rfc.Hung, start) {
		t.Error("the host is still failing after an answer")
	}
}

func TestTableIsBounded(t *testing.T) {
	var table Table
	probe, _ := table.Ask("h", "k", rfc.Erring, start)
	for i := range 2 * maxEntries {
		if table.Failed("h", strconv.Itoa(i), rfc.Erring, start); len(table.entries) > maxEntries {
			t.Fatalf("the table has %d entries", len(table.entries))
		}
	}
	if probe.End(); !table.asks("h", "k", rfc.Erring, start.Add(lastPause)) {
		t.Error("a probe that outlasted its entry still blocks")
	}
}
