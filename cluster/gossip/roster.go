package gossip

import (
	"cmp"
	"encoding/binary"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/member"
	"github.com/coopcache/coopcache/internal/wire"
)

const (
	formatVersion = 1
	maxAbsent     = 4096
)

// A run is one life of a process. Each has its own name in memberlist, so that a
// member can come back at another address before its last run is declared dead.
type run struct {
	member  coopcache.Member // zero for a client
	started uint64           // Unix nanoseconds; the latest run speaks for its ID
	removed bool             // it is leaving for good
	gossip  string           // its address
	tokens  tokens           // in its metadata
	elder   bool             // it was seen live, and is of the first release
}

func (r run) append(b []byte) []byte {
	b = wire.AppendString(wire.AppendString(b, r.member.ID), r.member.Addr)
	b = binary.BigEndian.AppendUint64(b, math.Float64bits(r.member.Weight))
	return wire.AppendBool(binary.BigEndian.AppendUint64(b, r.started), r.removed)
}

func readRun(r *wire.Reader) run {
	m := coopcache.Member{ID: r.String(MaxNameSize), Addr: r.String(MaxNameSize), Weight: math.Float64frombits(r.Uint64())}
	if _, err := member.Check([]coopcache.Member{m}); err != nil && m.ID != "" {
		r.Fail(err.Error())
	}
	return run{member: m, started: r.Uint64(), removed: r.Bool()}
}

// readMeta gives a run that owns nothing for metadata that it cannot read.
func readMeta(meta []byte) run {
	in := wire.NewReader(meta)
	version, r := in.Byte(), readRun(&in)
	if r.tokens = readTokens(&in); version != formatVersion || in.Err() != nil {
		return run{}
	}
	r.elder = r.tokens.own == 0
	return r
}

// An absence is a member with no live run.
type absence struct {
	run
	since time.Time
}

// A roster turns memberlist's events into the list of members. It is memberlist's
// Delegate and EventDelegate. The Notify methods run under memberlist's own lock,
// so they neither call it nor keep a Node. docs/formats.md has the format.
type roster struct {
	downTime time.Duration
	kin      *kin
	knocks   chan knock

	mu     sync.Mutex
	self   run
	live   map[string]run     // by memberlist's name
	absent map[string]absence // by ID
}

func newRoster(self run, downTime time.Duration) *roster {
	return &roster{
		downTime: downTime, kin: new(kin), knocks: make(chan knock, maxJoins),
		self: self, live: map[string]run{}, absent: map[string]absence{},
	}
}

func (r *roster) NodeMeta(int) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.kin.tokens().append(r.self.append([]byte{formatVersion}))
}

func (r *roster) NotifyMsg(b []byte) {
	if k, ok := decodeKnock(b); ok {
		select {
		case r.knocks <- k:
		default: // it is sent again and again
		}
	}
}

func (r *roster) GetBroadcasts(int, int) [][]byte    { return nil }
func (r *roster) NotifyUpdate(node *memberlist.Node) { r.NotifyJoin(node) }

func (r *roster) NotifyJoin(node *memberlist.Node) {
	joined := readMeta(node.Meta)
	joined.gossip = node.Address()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.live[node.Name] = joined
}

func (r *roster) NotifyLeave(node *memberlist.Node) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.noteLocked(absence{r.live[node.Name], time.Now()})
	delete(r.live, node.Name)
}

// noteLocked keeps the absence of each member's latest run.
func (r *roster) noteLocked(a absence) {
	known, ok := r.absent[a.member.ID]
	switch {
	case a.member.ID == "", !ok && len(r.absent) >= maxAbsent, ok && known.started > a.started:
		return
	case ok && known.started == a.started:
		a.removed, a.elder = a.removed || known.removed, a.elder || known.elder
		if known.since.After(a.since) {
			a.since = known.since
		}
	}
	r.absent[a.member.ID] = a
}

// LocalState tells another member who is absent, and for how long.
func (r *roster) LocalState(bool) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.expireLocked()
	b := binary.AppendUvarint([]byte{formatVersion}, uint64(len(r.absent)))
	for _, a := range r.absent {
		b = binary.AppendUvarint(wire.AppendString(a.append(b), a.gossip), uint64(max(time.Since(a.since), 0)))
	}
	return r.kin.tokens().append(b)
}

func (r *roster) MergeRemoteState(state []byte, _ bool) {
	in := wire.NewReader(state)
	if in.Byte() != formatVersion {
		return
	}
	var absent []absence
	for range in.Count(maxAbsent) {
		a := absence{run: readRun(&in)}
		a.gossip = in.String(MaxNameSize)
		age := in.Uvarint()
		if in.Err() != nil {
			return
		}
		if a.since = time.Now().Add(-time.Duration(age)); age < uint64(r.downTime) {
			absent = append(absent, a)
		}
	}
	if !r.kin.knows(readTokens(&in)) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, a := range absent {
		r.noteLocked(a)
	}
}

func (r *roster) expireLocked() {
	maps.DeleteFunc(r.absent, func(_ string, a absence) bool { return time.Since(a.since) >= r.downTime })
}

// members returns the list, and those in it that are down.
func (r *roster) members() (members []coopcache.Member, down []absence) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.expireLocked()
	runs := slices.SortedFunc(maps.Values(r.live), func(a, b run) int {
		return cmp.Or(cmp.Compare(b.started, a.started), strings.Compare(a.gossip, b.gossip))
	})
	seen, addrs := map[string]bool{"": true}, map[string]bool{}
	for _, live := range runs {
		m := live.member
		if !seen[m.ID] && !live.removed {
			m.Down = addrs[m.Addr] // a later run under another ID has its address, so it is dead
			members, addrs[m.Addr] = append(members, m), true
		}
		seen[m.ID] = true
	}
	for id, a := range r.absent {
		if !seen[id] && !a.removed {
			a.member.Down = true
			members, down = append(members, a.member), append(down, a)
		}
	}
	slices.SortFunc(members, func(a, b coopcache.Member) int { return strings.Compare(a.ID, b.ID) })
	return members, down
}

// isLive reports whether a live run gossips at addr.
func (r *roster) isLive(addr string) bool { return r.nameAt(addr) != "" }

// nameAt returns memberlist's name for the latest live run that gossips at addr, or "".
func (r *roster) nameAt(addr string) (latest string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for name, live := range r.live {
		if live.gossip == addr && (latest == "" || live.started > r.live[latest].started) {
			latest = name
		}
	}
	return latest
}

// twin returns the gossip address of another live run with this member's ID, or "".
func (r *roster) twin() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, live := range r.live {
		if id := live.member.ID; id != "" && id == r.self.member.ID && live.started != r.self.started {
			return live.gossip
		}
	}
	return ""
}

// hasElder reports whether a run of the first release is live.
func (r *roster) hasElder() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, live := range r.live {
		if live.elder {
			return true
		}
	}
	return false
}

// forget marks the runs of a member so far as removed, and returns the gossip addresses of the other live ones.
func (r *roster) forget(id string) (others []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if a, ok := r.absent[id]; ok {
		a.removed = true
		r.absent[id] = a
	}
	for _, live := range r.live {
		if live.member.ID == id { // its death is yet to be declared
			live.removed = true
			r.noteLocked(absence{live, time.Now()})
		} else if live.started != r.self.started {
			others = append(others, live.gossip)
		}
	}
	return others
}

func (r *roster) markRemoved() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.self.removed = true
}
