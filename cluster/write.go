package cluster

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// Put replaces the key's object throughout the array. It is a [Node.Delete] that
// also hands obj to the key's owner, and costs as much.
func (n *Node) Put(ctx context.Context, key string, obj coopcache.Object) error {
	if obj.Version >= maxVersion {
		return fmt.Errorf("%w: version %d, the limit is %d", coopcache.ErrTooLarge, obj.Version, uint64(maxVersion-1))
	}
	if err := coopcache.CheckSize(key, obj.Value); err != nil {
		return err
	}
	n.stats.puts.Add(1)
	return n.write(ctx, "put", key, &obj)
}

// Delete removes the key from every node, with one call to each. If a node has
// just gone silent, Delete waits until that node can no longer be serving: at most
// Config.VouchTime, or Config.Timeout if that is longer. It fails with [ErrCutOff]
// if too few witnesses answer. After an error the key may be gone from some nodes
// and not from others.
func (n *Node) Delete(ctx context.Context, key string) error {
	if coopcache.CheckSize(key, nil) != nil {
		return nil // no store can hold it
	}
	n.stats.deletes.Add(1)
	return n.write(ctx, "delete", key, nil)
}

func (n *Node) write(ctx context.Context, op, key string, obj *coopcache.Object) (err error) {
	ctx, end := n.span(ctx, SpanRequest, op, key)
	defer func() {
		if end(err); err != nil {
			n.stats.writeErrors.Add(1)
		}
	}()
	const tries = 3
	for range tries {
		if err := n.check(ctx); err != nil {
			return err
		}
		began := n.now()
		if err := n.broadcast(ctx, key, obj); err != nil {
			return err
		}
		// Past the window, a node that was told early may have taken an old copy from one told late.
		if n.now()-began <= n.cfg.writeWindow() {
			return nil
		}
	}
	return fmt.Errorf("%w: %d tries at a write each took over %v", ErrCutOff, tries, n.cfg.writeWindow())
}

// A notice is what one node said when told of a write.
type notice struct {
	err     error
	at      time.Duration // when it answered
	age     time.Duration
	readers []reader
	stored  bool
}

func (n *Node) broadcast(ctx context.Context, key string, obj *coopcache.Object) error {
	v := n.view.Load()
	w := write{strings.Clone(key), n.ids.next(), n.nextVersion()} // the journal keeps the key
	witnesses := v.witnesses()
	quorum := n.cfg.Quorum.of(len(witnesses))
	targets, skipped := n.writeTargets(v, witnesses, quorum)
	called := make([]uint64, len(targets))
	for i, p := range targets {
		called[i] = xxh3.HashString(p.addr)
	}
	slices.Sort(called)
	var owners []*peer
	if obj != nil {
		owners = appendUsable(nil, v.placer, v.byID, key, n.cfg.Copies+1)
	}

	notices := make([]notice, len(targets))
	n.each(ctx, len(targets), func(ctx context.Context, i int) {
		p, req := targets[i], &message{kind: opWrite, writes: []write{w}}
		if slices.Contains(witnesses, p) {
			req.ids = called
		}
		if len(owners) > 0 && p == owners[0] {
			notices[i] = n.tellOwner(ctx, p, req, *obj)
		} else {
			notices[i] = n.tell(ctx, p, req, n.cfg.Timeout)
		}
	})
	if err := n.check(ctx); err != nil {
		return err
	}
	t := n.tally(targets, notices, witnesses, skipped)
	if t.witnessed < quorum {
		return fmt.Errorf("%w: %d of %d witnesses answered, and a write needs %d", ErrCutOff, t.witnessed, len(witnesses), quorum)
	}
	for i := 1; i < len(owners) && !t.stored; i++ {
		t.stored = n.tellOwner(ctx, owners[i], &message{kind: opWrite, writes: []write{w}}, *obj).stored
	}
	return n.outlast(ctx, max(t.silentUntil, n.tellReaders(ctx, w, t.readers)))
}

// writeTargets returns the nodes to call, and whether any that may be running was left out.
func (n *Node) writeTargets(v *view, witnesses []*peer, quorum int) (targets []*peer, skipped bool) {
	for _, p := range witnesses {
		if p.usable() {
			quorum--
		}
	}
	needAll := quorum > 0 && !n.isCutOff()
	targets = append(make([]*peer, 0, len(v.peers)+1), n.self)
	for _, p := range v.peers {
		switch {
		case p == n.self:
		case p.usable(), needAll && slices.Contains(witnesses, p):
			targets = append(targets, p)
		case !p.left.Load():
			skipped = true
		}
	}
	return targets, skipped
}

func (n *Node) tell(ctx context.Context, p *peer, req *message, timeout time.Duration) notice {
	var reply message
	err := n.call(ctx, p, req, &reply, timeout)
	return notice{err: err, at: n.now(), age: reply.age, readers: reply.readers, stored: err == nil && reply.kind == statusGranted}
}

// tellOwner takes the key's lease with the write, and ends it with obj. If obj went
// with the write, a message that arrived late could undo a later one.
func (n *Node) tellOwner(ctx context.Context, p *peer, req *message, obj coopcache.Object) notice {
	req.token, req.addr = n.tokens.take(), n.self.addr
	defer n.tokens.drop(req.token)
	told := n.tell(ctx, p, req, n.cfg.Timeout)
	if told.stored {
		_, told.stored = n.release(ctx, p, &message{key: req.writes[0].key, token: req.token, outcome: statusOK, obj: obj})
	}
	return told
}

// A tally sums up the notices of a write.
type tally struct {
	witnessed   int
	stored      bool
	silentUntil time.Duration            // a node that was not told may serve until then
	readers     map[string]time.Duration // the same for each node that was not called
}

func (n *Node) tally(targets []*peer, notices []notice, witnesses []*peer, skipped bool) tally {
	t := tally{readers: map[string]time.Duration{}}
	var lastWitness time.Duration
	silent := false
	for i, told := range notices {
		t.stored = t.stored || told.stored
		if told.err != nil {
			silent = silent || !targets[i].left.Load()
			continue
		}
		if !slices.Contains(witnesses, targets[i]) {
			continue
		}
		t.witnessed++
		lastWitness = max(lastWitness, told.at)
		for _, r := range told.readers {
			t.readers[r.addr] = max(t.readers[r.addr], told.at+r.left)
		}
		if skipped { // a witness does not know the readers of its previous run
			t.silentUntil = max(t.silentUntil, told.at+n.cfg.VouchTime-told.age)
		}
	}
	if silent {
		t.silentUntil = max(t.silentUntil, lastWitness+n.cfg.VouchTime)
	}
	return t
}

// tellReaders calls the clients, the members that this node has not heard of, and
// those that it thinks sick. It returns until when a silent one may serve.
func (n *Node) tellReaders(ctx context.Context, w write, readers map[string]time.Duration) time.Duration {
	addrs := slices.Sorted(maps.Keys(readers))
	silentUntil := make([]time.Duration, len(addrs)+1)
	n.each(ctx, len(addrs), func(ctx context.Context, i int) {
		until := readers[addrs[i]]
		timeout := min(until-n.now(), n.cfg.Timeout)
		if timeout > 0 && n.tell(ctx, n.peerAt(addrs[i]), &message{kind: opWrite, writes: []write{w}}, timeout).err != nil {
			silentUntil[i] = until
		}
	})
	return slices.Max(silentUntil)
}

func (n *Node) outlast(ctx context.Context, until time.Duration) error {
	left := until - n.now()
	if left <= 0 || n.cfg.Manual {
		return ctx.Err()
	}
	n.stats.writeWaits.Add(1)
	return loop.Sleep(ctx, n.cfg.Clock, left)
}

func (n *Node) serveWrite(ctx context.Context, req, reply *message) error {
	if len(req.writes) != 1 {
		return fmt.Errorf("a write names %d keys, want 1", len(req.writes))
	}
	n.keepUp(ctx)
	var next *lease
	if req.token != 0 && n.phase() == running && n.vouch(ctx) {
		next, reply.kind = n.newLease(req), statusGranted
	}
	if err := n.apply(ctx, req.writes[0], true, next); err != nil || len(req.ids) == 0 {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	reply.age = n.now()
	for addr, until := range n.readers {
		if until <= reply.age {
			delete(n.readers, addr)
		} else if _, called := slices.BinarySearch(req.ids, xxh3.HashString(addr)); !called {
			reply.readers = append(reply.readers, reader{addr, until - reply.age})
		}
	}
	slices.SortFunc(reply.readers, func(a, b reader) int { return strings.Compare(a.addr, b.addr) })
	return nil
}
