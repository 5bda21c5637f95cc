package dht

import (
	"math/rand/v2"
	"slices"
	"strings"
)

const (
	maxAbsent = 128

	// The wait before an absent peer's next probe is random, so that its former
	// neighbors take turns. Its upper bound doubles up to 2^maxBackoffShift steps.
	maxBackoffShift = 4
)

// A fault is the way in which a call failed.
type fault uint8

const (
	faultUnclear   fault = iota // the call was cut short, so the peer is worth a probe
	faultRefused                // it failed quickly, so trying again costs little
	faultSuspected              // a user's call failed, who knows how
	faultHung                   // it cost a timeout
)

type absentee struct {
	addr   string
	fault  fault
	probes int // since it last answered
	wait   int // steps before the next
}

// absentees remembers the addresses that have failed, to spare lookups their
// timeouts and to find them again after a restart or a partition.
type absentees struct {
	list      []absentee // the oldest first
	maxProbes int        // after which an address is forgotten
	dropped   int64
}

func (a *absentees) find(addr string) *absentee {
	for i := range a.list {
		if a.list[i].addr == addr {
			return &a.list[i]
		}
	}
	return nil
}

// add records a fault. A peer that has hung stays hung until it answers, since
// a transport that is backing off refuses quickly in between the timeouts.
func (a *absentees) add(addr string, f fault) {
	if known := a.find(addr); known != nil {
		if known.fault != faultHung && f != faultUnclear {
			known.fault = f
		}
		if f == faultSuspected {
			known.wait = 0
		}
		return
	}
	if len(a.list) == maxAbsent {
		a.list = slices.Delete(a.list, 0, 1)
		a.dropped++
	}
	a.list = append(a.list, absentee{addr: strings.Clone(addr), fault: f})
}

// remove reports whether addr was absent.
func (a *absentees) remove(addr string) bool {
	before := len(a.list)
	a.list = slices.DeleteFunc(a.list, func(e absentee) bool { return e.addr == addr })
	return len(a.list) < before
}

// mentioned notes that someone takes addr for alive. If it is absent, the next
// step will probe it.
func (a *absentees) mentioned(addr string) (absent, costly bool) {
	known := a.find(addr)
	if known == nil {
		return false, false
	}
	known.wait = 0
	return true, known.fault >= faultSuspected
}

// hurry has the next step probe every address.
func (a *absentees) hurry() {
	for i := range a.list {
		a.list[i].wait = 0
	}
}

// due counts one step, and returns the addresses to probe in it.
func (a *absentees) due(random *rand.Rand) (addrs []string) {
	a.list = slices.DeleteFunc(a.list, func(e absentee) bool { return e.probes >= a.maxProbes && e.wait > 0 })
	for i := range a.list {
		e := &a.list[i]
		if e.wait > 0 {
			e.wait--
			continue
		}
		e.wait = random.IntN(1 << min(e.probes, maxBackoffShift))
		e.probes++
		addrs = append(addrs, e.addr)
	}
	return addrs
}
