package quorum

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// Readers are the nodes that a witness has let vouch: by address, until when.
type Readers map[string]time.Duration

// Note lets the node at addr vouch for span from now. It fails if there are too many.
func (r Readers) Note(addr string, now, span time.Duration) bool {
	if len(r) >= protocol.MaxReaders {
		r.expire(now)
	}
	if _, known := r[addr]; !known && len(r) >= protocol.MaxReaders {
		return false
	}
	r[addr] = now + span
	return true
}

func (r Readers) expire(now time.Duration) {
	maps.DeleteFunc(r, func(_ string, until time.Duration) bool { return until <= now })
}

// Called names addresses as a writer does to a witness.
func Called(addrs []string) []uint64 {
	called := make([]uint64, len(addrs))
	for i, addr := range addrs {
		called[i] = xxh3.HashString(addr)
	}
	slices.Sort(called)
	return called
}

// Besides returns the readers that a writer has not called, by address.
func (r Readers) Besides(called []uint64, now time.Duration) (others []protocol.Reader) {
	r.expire(now)
	for addr, until := range r {
		if _, found := slices.BinarySearch(called, xxh3.HashString(addr)); !found {
			others = append(others, protocol.Reader{Addr: addr, Left: until - now})
		}
	}
	slices.SortFunc(others, func(a, b protocol.Reader) int { return strings.Compare(a.Addr, b.Addr) })
	return others
}

// A Notice is what came of telling one node of a write.
type Notice struct {
	Witness  bool
	Answered bool
	Left     bool          // it has said goodbye, so its silence costs nothing
	At       time.Duration // when the call ended
	protocol.Invalidated
}

// A Tally sums up the notices of a write.
type Tally struct {
	Witnessed   int
	Need        int           // the most that any of them wants reached
	SilentUntil time.Duration // a node that was called in vain may serve until then
	Readers     Readers       // the same for each node that was not called

	Settled     int           // the witnesses that have run for long enough to know all their readers
	UnseenUntil time.Duration // a reader of another's earlier run may serve until then
}

// Until returns how long a write that needs so many witnesses must wait for nodes that it cannot call.
func (t *Tally) Until(needed int) time.Duration {
	if t.Settled < needed {
		return max(t.SilentUntil, t.UnseenUntil)
	}
	return t.SilentUntil
}

// Sum tallies a write. Skipped says that a member which may be running was not called.
func Sum(notices []Notice, skipped bool, vouchTime time.Duration) Tally {
	t := Tally{Readers: Readers{}}
	var lastWitness time.Duration
	silent := false
	for _, n := range notices {
		silent = silent || !n.Answered && !n.Left
		if !n.Answered || !n.Witness {
			continue
		}
		t.Witnessed, t.Need = t.Witnessed+count(!n.Unrecorded), max(t.Need, n.Need)
		lastWitness = max(lastWitness, n.At)
		for _, r := range n.Readers {
			t.Readers[r.Addr] = max(t.Readers[r.Addr], n.At+r.Left)
		}
		if t.Settled += count(n.Uptime >= vouchTime); n.Resumed {
			t.UnseenUntil = max(t.UnseenUntil, n.At+vouchTime-n.Uptime)
		}
		if skipped { // a witness does not know the readers of its previous run
			t.SilentUntil = max(t.SilentUntil, n.At+vouchTime-n.Uptime)
		}
	}
	if silent {
		t.SilentUntil = max(t.SilentUntil, lastWitness+vouchTime)
	}
	return t
}
