package cluster

import (
	"context"
	"maps"
	"slices"
	"time"
)

const (
	maxReaders = 1 << 12 // nodes that one witness lets vouch
	maxCursors = 256
)

// syncState is how far this node has read the witnesses' journals. It is under
// Node.mu. Only a round that ends with a quorum moves the cursors.
type syncState struct {
	round    chan struct{}     // closed when the round under way ends; nil if there is none
	cursors  map[string]cursor // by ID
	former   []*peer           // the witnesses of the last good round; nil before the first
	goodAt   time.Duration     // when that round began
	emptyAt  time.Duration     // nothing held here is older
	added    int64             // journal.added when the last round began
	untidy   bool              // the store may hold objects of unknown age
	metPeers bool
	lost     bool // the log has been told that this node is cut off
}

type cursor struct{ journal, number uint64 }

// A pull is what one witness said in a round.
type pull struct {
	cursor
	answered bool
	gap      bool // it has forgotten writes that this node may not have seen
	unbroken bool // it has told of every write that it was sent since the last good round
	warm     bool // it has stored something
}

// vouch reports whether this node may serve its copies. If its time has run out
// unnoticed, as in a process that was stopped, it first catches up.
func (n *Node) vouch(ctx context.Context) bool {
	for try := 0; n.phase() < leaving; try++ {
		if n.now() < n.vouchedUntil.load() {
			return true
		}
		if try == 2 || n.cutOff.Load() || ctx.Err() != nil {
			break
		}
		n.sync(ctx)
	}
	return false
}

func (n *Node) isCutOff() bool { return n.cutOff.Load() && n.now() >= n.vouchedUntil.load() }

// syncedSince is vouch, but for a round that began no earlier than t.
func (n *Node) syncedSince(ctx context.Context, t time.Duration) bool {
	since := func() bool { return n.vouchedUntil.load() >= t+n.cfg.VouchTime }
	if !since() {
		n.sync(ctx)
	}
	return since() && n.vouch(ctx)
}

// keepUp does a round early in a burst of writes, and so slows the writers. Otherwise
// the witnesses' journals could overflow, and it would look as if writes were missed.
func (n *Node) keepUp(ctx context.Context) {
	n.mu.Lock()
	behind := n.journal.added-n.synced.added > n.cfg.MaxJournalBytes/4
	n.mu.Unlock()
	if behind && !n.cutOff.Load() {
		n.sync(ctx)
	}
}

// sync does one round with the witnesses, or waits for the one under way.
func (n *Node) sync(ctx context.Context) {
	n.mu.Lock()
	if round := n.synced.round; round != nil {
		n.mu.Unlock()
		_ = n.wait(ctx, round, n.cfg.syncTimeout()) // the caller looks at the outcome
		return
	}
	n.synced.round = make(chan struct{})
	n.synced.added = n.journal.added
	state := n.synced
	n.mu.Unlock()

	v, began := n.view.Load(), n.now()
	witnesses, former := v.witnesses(), stillThere(v, state.former)
	asked := slices.Clone(witnesses)
	for _, p := range former {
		if !slices.Contains(asked, p) {
			asked = append(asked, p)
		}
	}
	pulls := make([]pull, len(asked))
	n.each(ctx, len(asked), func(ctx context.Context, i int) { pulls[i] = n.pull(ctx, asked[i], &state) })

	n.mu.Lock()
	verdict := n.judge(&state, witnesses, former, asked, pulls)
	if verdict != notEnough {
		n.acceptLocked(verdict, began, witnesses, asked, pulls)
	}
	// A round that outlasted its timeouts was stopped midway, and shows nothing.
	failed := verdict == notEnough && ctx.Err() == nil && n.now()-began < n.cfg.VouchTime
	// A new node gives the others time to start before it warns.
	lost := verdict == notEnough && (state.lost || failed && n.now() >= max(n.vouchedUntil.load(), n.cfg.VouchTime))
	n.cutOff.Store(failed)
	n.synced.round, n.synced.lost = nil, lost
	n.mu.Unlock()
	close(state.round)

	if verdict == missedWrites {
		n.stats.resets.Add(1)
		n.logger.Warn("array node may have missed writes, and has dropped its copies")
		n.restoreFromAll()
	}
	if lost && !state.lost {
		n.logger.Warn("array node is cut off, and serves no copy", "witnesses", len(witnesses), "quorum", n.cfg.Quorum.of(len(witnesses)))
	} else if !lost && state.lost {
		n.logger.Info("array node is no longer cut off")
	}
}

// stillThere returns the peers, at their present addresses, that have not said goodbye.
func stillThere(v *view, peers []*peer) []*peer {
	var there []*peer
	for _, p := range peers {
		if listed := v.byID[p.id]; listed != nil {
			p = listed
		}
		if !p.left.Load() {
			there = append(there, p)
		}
	}
	return there
}

// pull applies the writes that p has for this node.
func (n *Node) pull(ctx context.Context, p *peer, state *syncState) pull {
	if p == n.self {
		return pull{answered: true, unbroken: true}
	}
	known := state.cursors[p.id]
	result := pull{cursor: known}
	for {
		req := n.greeting(opSync)
		req.journal, req.cursor = result.journal, result.number
		req.obj.Version, req.flag = uint64(max(n.cfg.Clock.Now().UnixNano(), 0)), state.untidy
		if !n.cfg.Client || n.cfg.MaxHotBytes > 0 {
			req.span, req.age = n.cfg.VouchTime, n.now()-state.emptyAt+n.cfg.writeWindow()
		}
		var reply message
		if n.call(ctx, p, req, &reply, n.cfg.syncTimeout()) != nil || reply.kind == statusUnavailable {
			return pull{}
		}
		n.versions.Observe(reply.obj.Version)
		for _, w := range reply.writes {
			if n.apply(ctx, w, false, nil) != nil {
				return pull{}
			}
		}
		result.cursor = cursor{reply.journal, reply.cursor}
		if !reply.more {
			if !p.left.Load() { // the reply may be older than a goodbye
				n.markWell(p)
			}
			result.answered, result.gap, result.warm = true, reply.kind == statusGap, reply.flag
			result.unbroken = !result.gap && (reply.journal == known.journal || reply.age >= n.now()-state.goodAt)
			return result
		}
	}
}

type verdict int

const (
	notEnough verdict = iota
	caughtUp
	missedWrites
)

// judge decides what a round has shown. A write that returned nil is in the
// journals of a quorum of the former witnesses, so a quorum of unbroken journals
// has told of it.
func (n *Node) judge(state *syncState, witnesses, former, asked []*peer, pulls []pull) verdict {
	var answered, unbroken, silent int
	var gap, strangerGap bool
	for i, p := range asked {
		wasWitness := slices.Contains(former, p)
		switch {
		case wasWitness && pulls[i].unbroken:
			unbroken++
		case wasWitness && !pulls[i].answered:
			silent++
		}
		if pulls[i].answered && i < len(witnesses) {
			answered++
		}
		gap = gap || pulls[i].gap
		// In a small array all members are witnesses, so this one comes from another array.
		strangerGap = strangerGap || pulls[i].gap && !wasWitness && len(state.former) < maxWitnesses
	}
	needed := min(n.cfg.Quorum.of(len(former)), len(former))
	patient := n.now() < max(state.goodAt, 0)+10*n.cfg.VouchTime
	switch {
	case answered < n.cfg.Quorum.of(len(witnesses)):
		return notEnough
	case unbroken < needed && unbroken+silent >= needed && patient:
		return notEnough
	case unbroken < needed, strangerGap, gap && unbroken <= len(former)/2:
		return missedWrites
	}
	return caughtUp
}

func (n *Node) acceptLocked(v verdict, began time.Duration, witnesses, asked []*peer, pulls []pull) {
	s := &n.synced
	if v == missedWrites {
		n.journal.forgotAt = n.now()
	}
	// By now the clock has seen the witnesses', which have passed the versions of an earlier run.
	if v == missedWrites || s.untidy {
		n.dropAllLocked()
		s.emptyAt, s.untidy = began, false
	}
	if len(s.cursors) > maxCursors {
		maps.DeleteFunc(s.cursors, func(id string, _ cursor) bool {
			return !slices.ContainsFunc(asked, func(p *peer) bool { return p.id == id })
		})
	}
	first := !s.metPeers
	for i, p := range asked {
		if p != n.self && pulls[i].answered {
			s.cursors[p.id], s.metPeers = pulls[i].cursor, true
			if first && pulls[i].warm && !n.cfg.Client {
				n.latecomer.Store(true)
			}
		}
	}
	s.former, s.goodAt = witnesses, began
	n.vouchedUntil.store(began + n.cfg.VouchTime)
}

// serveSync hands out the journal and notes the reader under one lock. So either
// the reader learns of a write here, or the writer learns of the reader.
func (n *Node) serveSync(req, reply *message) {
	n.heard(req)
	n.noteClock(req.obj.Version, req.flag)
	n.mu.Lock()
	defer n.mu.Unlock()
	now := n.now()
	reply.journal, reply.age, reply.flag, reply.obj.Version = n.journal.id, now, n.hasStored.Load(), n.nextVersion()
	if req.span == 0 { // the sender holds no copies
		return
	}
	if len(n.readers) >= maxReaders {
		maps.DeleteFunc(n.readers, func(_ string, until time.Duration) bool { return until <= now })
	}
	if _, known := n.readers[req.addr]; !known && len(n.readers) >= maxReaders {
		reply.kind = statusUnavailable
		return
	}
	n.readers[req.addr] = now + req.span
	from := req.cursor
	if req.journal != n.journal.id {
		from = 0
	}
	var ok bool
	if reply.writes, reply.cursor, ok = n.journal.since(from, now-req.age); !ok {
		reply.kind = statusGap
	}
	reply.more = reply.cursor < n.journal.last()
}
