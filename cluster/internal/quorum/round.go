package quorum

import (
	"maps"
	"slices"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

const maxCursors = 256

// Progress is how far a node has read the witnesses' journals. Only a round that
// ends with a quorum moves it.
type Progress struct {
	Cursors map[string]protocol.Cursor // by ID
	GoodAt  time.Duration              // when the last good round began
	EmptyAt time.Duration              // nothing that the node holds is older
	Untidy  bool                       // its store may hold objects of unknown age
	Killed  bool                       // it follows a run that was killed, whose last versions it does not know
	Epoch   uint64                     // of the roster in the last good round
}

// A Report is one witness's part in a round.
type Report struct {
	ID      string
	Current bool // it is a witness now
	Former  bool // it was one in the last good round
	Self    bool

	Answered bool
	Next     protocol.Cursor
	Gap      bool // it has forgotten writes that this node may not have seen
	Unbroken bool // it has told of every write that it was sent since the last good round
	Warm     bool // it has stored something
	Need     int  // witnesses that it wants this node to reach
}

// A Round is one asking of the witnesses.
type Round struct {
	Began, Ended time.Duration
	Reports      []Report
	AllWitnessed bool   // in the last good round every member was a witness
	Epoch        uint64 // of the roster by which the witnesses are current
}

// A Verdict is what a round has shown.
type Verdict int

// The verdicts.
const (
	NotEnough    Verdict = iota // the node must not serve on the strength of this round
	CaughtUp                    // it has applied every write that returned before the round began
	MissedWrites                // it may serve once it has dropped all its copies
)

// Judge decides what a round has shown. A write that returned nil is in the journals
// of a quorum of the former witnesses, so a quorum of unbroken journals has told of
// it. While silent witnesses could still make up that quorum, the node waits for
// them, for up to patience after its last good round.
//
// After a change of the roster a write may be in a quorum of the new witnesses instead,
// so that must be unbroken too. After two it may be in a quorum of neither.
func (p *Progress) Judge(r Round, rule Rule, patience time.Duration) Verdict {
	var current, former journals
	var need int
	var gap, strangerGap bool
	for _, w := range r.Reports {
		current.add(w, w.Current)
		former.add(w, w.Former)
		need, gap = max(need, w.Need), gap || w.Gap
		// Every member was a witness, so this one comes from another array.
		strangerGap = strangerGap || w.Gap && !w.Former && r.AllWitnessed
	}
	lacking, mendable := former.shortOf(rule)
	changes := max(r.Epoch, p.Epoch) - p.Epoch
	if changes > 0 && former.all > 0 {
		currentLacking, currentMendable := current.shortOf(rule)
		lacking, mendable = lacking || currentLacking || changes > 1, mendable && currentMendable && changes == 1
	}
	switch {
	case current.all-current.silent < max(rule.Of(current.all), need):
		return NotEnough
	case lacking && mendable && r.Ended < max(p.GoodAt, 0)+patience:
		return NotEnough
	case lacking, strangerGap, gap && former.unbroken <= former.all/2:
		return MissedWrites
	}
	return CaughtUp
}

// journals counts the reports of one set of witnesses.
type journals struct{ all, unbroken, silent int }

func (j *journals) add(w Report, belongs bool) {
	if belongs {
		j.all, j.unbroken, j.silent = j.all+1, j.unbroken+count(w.Unbroken), j.silent+count(!w.Answered)
	}
}

// shortOf reports whether too few are unbroken, and whether the silent would be enough.
func (j *journals) shortOf(rule Rule) (lacking, mendable bool) {
	needed := min(rule.Of(j.all), j.all)
	return j.unbroken < needed, j.unbroken+j.silent >= needed
}

func count(b bool) int {
	if b {
		return 1
	}
	return 0
}

// MustDrop reports whether the node has to drop its copies before it serves on v.
func (p *Progress) MustDrop(v Verdict) bool { return v == MissedWrites || p.Untidy }

// After returns the progress that follows a round with a quorum. It leaves p as it is.
func (p *Progress) After(r Round, v Verdict) Progress {
	next := Progress{Cursors: map[string]protocol.Cursor{}, GoodAt: r.Began, EmptyAt: p.EmptyAt, Epoch: r.Epoch}
	if p.MustDrop(v) {
		next.EmptyAt = r.Began
	}
	maps.Copy(next.Cursors, p.Cursors)
	if len(next.Cursors) > maxCursors {
		maps.DeleteFunc(next.Cursors, func(id string, _ protocol.Cursor) bool {
			return !slices.ContainsFunc(r.Reports, func(w Report) bool { return w.ID == id })
		})
	}
	for _, w := range r.Reports {
		if w.Answered && !w.Self {
			next.Cursors[w.ID] = w.Next
		}
	}
	return next
}
