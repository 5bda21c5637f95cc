package witness

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/loop"
)

// ErrCutOff is cluster.ErrCutOff.
var ErrCutOff = errors.New("cluster: cut off from the array")

// A Writer does this node's puts and deletes.
type Writer struct {
	Parts
	Waits atomic.Int64 // writes that waited for a silent node
}

// Write returns nil once no node can serve what key held before. If obj is not nil
// it then hands that to the key's owner.
func (w *Writer) Write(ctx context.Context, key string, obj *coopcache.Object) error {
	const tries = 3
	for range tries {
		if err := cmp.Or(w.Run.Serving.Check(ctx), w.Monitor.Twin()); err != nil {
			return err
		}
		began, stamp := w.Run.Now(), w.Dir.Stamp()
		err := w.broadcast(ctx, key, obj)
		if w.Dir.Stamp() != stamp { // it may have counted the wrong witnesses
			continue
		}
		if err != nil {
			return err
		}
		// Past the window, a node that was told early may have taken an old copy from one told late.
		if w.Run.Now()-began <= w.Run.WriteWindow() {
			return w.Monitor.Twin()
		}
	}
	return fmt.Errorf("%w: %d tries at a write each took over %v, or met a change of witnesses", ErrCutOff, tries, w.Run.WriteWindow())
}

func (w *Writer) broadcast(ctx context.Context, key string, obj *coopcache.Object) error {
	v := w.Dir.View()
	write := protocol.Write{Key: strings.Clone(key), ID: w.Run.NextID(), Version: w.Run.Versions.Next()} // the journal keeps the key
	witnesses := v.Witnesses(w.Dir.Roster())
	needed := w.Rule.Of(len(witnesses))
	targets, skipped := w.targets(v, witnesses, needed)
	addrs := make([]string, len(targets))
	for i, p := range targets {
		addrs[i] = p.Addr
	}
	called := quorum.Called(addrs)
	var owners []*peers.Peer
	if obj != nil {
		owners = v.AppendUsable(nil, key, w.Run.Copies+1)
	}

	notices, stored := make([]quorum.Notice, len(targets)), false
	w.Caller.Each(ctx, len(targets), func(ctx context.Context, i int) {
		p, req := targets[i], protocol.Invalidate{Write: write}
		if slices.Contains(witnesses, p) {
			req.Called = called
		}
		if len(owners) > 0 && p == owners[0] {
			notices[i], stored = w.tellOwner(ctx, p, req, *obj)
		} else {
			notices[i] = w.tell(ctx, p, req, w.Run.Timeout)
		}
	})
	if err := w.Run.Serving.Check(ctx); err != nil {
		return err
	}
	for i, p := range targets {
		notices[i].Left = p.Health() == peers.Left
	}
	t := quorum.Sum(notices, skipped, w.Run.VouchTime)
	if needed = max(needed, t.Need); t.Witnessed < needed {
		return fmt.Errorf("%w: %d of %d witnesses answered, and a write needs %d", ErrCutOff, t.Witnessed, len(witnesses), needed)
	}
	for i := 1; i < len(owners) && !stored; i++ {
		_, stored = w.tellOwner(ctx, owners[i], protocol.Invalidate{Write: write}, *obj)
	}
	return w.outlast(ctx, max(t.Until(needed), w.tellReaders(ctx, write, t.Readers)))
}

// targets returns the nodes to call, and whether any that may be running was left out.
func (w *Writer) targets(v *peers.View, witnesses []*peers.Peer, needed int) (targets []*peers.Peer, skipped bool) {
	for _, p := range witnesses {
		if p.Usable() {
			needed--
		}
	}
	needAll := needed > 0 && w.Run.Serving.Standing() != run.CutOff
	targets = append(make([]*peers.Peer, 0, len(v.Peers)+1), w.Dir.Self)
	for _, p := range v.Peers {
		switch {
		case p == w.Dir.Self:
		case p.Usable(), needAll && slices.Contains(witnesses, p):
			targets = append(targets, p)
		case p.Health() != peers.Left:
			skipped = true
		}
	}
	return targets, skipped
}

func (w *Writer) tell(ctx context.Context, p *peers.Peer, req protocol.Invalidate, timeout time.Duration) quorum.Notice {
	reply, err := peers.Call(ctx, w.Caller, p, req, timeout)
	return quorum.Notice{Witness: req.Called != nil, Answered: err == nil, At: w.Run.Now(), Invalidated: reply}
}

// tellOwner takes the key's lease with the write, and ends it with obj. If obj went
// with the write, a message that arrived late could undo a later one.
func (w *Writer) tellOwner(ctx context.Context, p *peers.Peer, req protocol.Invalidate, obj coopcache.Object) (told quorum.Notice, stored bool) {
	req.Claim = w.Holder.Claim()
	defer w.Holder.Drop(req.Claim)
	if told = w.tell(ctx, p, req, w.Run.Timeout); told.Granted {
		_, stored = w.Holder.Release(ctx, p, protocol.Release{Key: req.Write.Key, Token: req.Token, Outcome: protocol.Outcome{Status: protocol.OK, Obj: obj}})
	}
	return told, stored
}

// tellReaders calls the clients, the members that this node has not heard of, and
// those that it thinks sick. It returns until when a silent one may serve.
func (w *Writer) tellReaders(ctx context.Context, write protocol.Write, readers quorum.Readers) time.Duration {
	addrs := slices.Sorted(maps.Keys(readers))
	silentUntil := make([]time.Duration, len(addrs)+1)
	w.Caller.Each(ctx, len(addrs), func(ctx context.Context, i int) {
		until := readers[addrs[i]]
		timeout := min(until-w.Run.Now(), w.Run.Timeout)
		if timeout > 0 && !w.tell(ctx, w.Dir.At(addrs[i]), protocol.Invalidate{Write: write}, timeout).Answered {
			silentUntil[i] = until
		}
	})
	return slices.Max(silentUntil)
}

func (w *Writer) outlast(ctx context.Context, until time.Duration) error {
	left := until - w.Run.Now()
	if left <= 0 || w.Run.Manual {
		return ctx.Err()
	}
	w.Waits.Add(1)
	return loop.Sleep(ctx, w.Run.Clock, left)
}
