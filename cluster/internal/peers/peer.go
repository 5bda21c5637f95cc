// Package peers knows the other nodes: who is in the array and who owns a key, how
// each has been answering, and how to call one.
package peers

import (
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

// StrainedCalls is the number of reads under way to one peer at which it counts as overloaded.
const StrainedCalls = 256

// Health is what calls and greetings have shown of a peer.
//
//	Well ── a round times out ──► Late ── another does ──► Sick
//	Well, Late ── any other call fails ──► Sick
//	Late ── any call succeeds ──► Well
//	any ── it says goodbye ──► Left
//	Sick, Left ── it answers a probe or a round, or a new run of it calls ──► Well
type Health int32

// The states of health.
const (
	Well Health = iota
	Late        // still called: one pause, there or here, must not move its keys
	Sick        // only probed
	Left        // only probed, and no witness
)

// A callback is how the last call to a peer ended, whatever it meant for its health.
type callback int32

const (
	untried callback = iota
	working
	failing
)

// A Peer is another node, or this one.
type Peer struct {
	ID, Addr string // ID is "" for a node outside the list
	Rank     uint64 // the hash of the ID, or 0; the lowest are the witnesses

	health   atomic.Int32
	down     atomic.Bool // the Membership says so
	owed     atomic.Bool // this node holds copies that it missed
	misnamed atomic.Bool // its address has answered under another ID, and that was logged

	// What it has told of itself.
	met          atomic.Bool
	revision     atomic.Uint64 // a protocol.Revision
	settings     atomic.Pointer[protocol.Settings]
	life         atomic.Uint64 // in its last greeting
	answeredLife atomic.Uint64 // in its last reply
	metAt        run.Moment    // when that run first sent a greeting
	sighted      atomic.Pointer[sighting]

	// Whether calls get through to it, while its own get here.
	callback    atomic.Int32 // a callback
	failedAt    run.Moment   // of the last call that failed
	heardAt     run.Moment   // its last round
	oneWaySince run.Moment

	reads     atomic.Int32
	slowUntil run.Moment
}

// New returns a peer that is taken to be well.
func New(id, addr string) *Peer { return &Peer{ID: id, Addr: addr, Rank: xxh3.HashString(id)} }

// Health returns the present state.
func (p *Peer) Health() Health { return Health(p.health.Load()) }

// Down reports whether the list of members has p as down.
func (p *Peer) Down() bool { return p.down.Load() }

// Usable reports whether p is worth calling.
func (p *Peer) Usable() bool { return !p.down.Load() && p.Health() < Sick }

// Revision returns what p is known to understand.
func (p *Peer) Revision() protocol.Revision { return protocol.Revision(p.revision.Load()) }

// Met reports whether p has ever answered a greeting of this node.
func (p *Peer) Met() bool { return p.met.Load() }

// MetAt returns when the present run of p was first heard from.
func (p *Peer) MetAt() time.Duration { return p.metAt.Load() }

// Owe notes that this node holds copies that p has missed. The next probe tells it.
func (p *Peer) Owe() { p.owed.Store(true) }

// move makes a transition, and reports whether p was in the state from.
func (p *Peer) move(from, to Health) bool { return p.health.CompareAndSwap(int32(from), int32(to)) }

func (p *Peer) becomeSick() (changed bool) { return p.move(Well, Sick) || p.move(Late, Sick) }
func (p *Peer) becomeWell() (changed bool) { return p.move(Sick, Well) || p.move(Left, Well) }
func (p *Peer) becomeLeft()                { p.health.Store(int32(Left)) }
