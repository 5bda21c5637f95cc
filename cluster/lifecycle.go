package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/internal/loop"
)

// A job is one kind of background work. Each has its own loop, so that a slow
// lookup or a long copy cannot hold up the rounds with the witnesses.
type job struct {
	run    func(ctx context.Context)
	pause  time.Duration
	eager  bool        // Step runs it whether or not time has passed
	signal loop.Signal // runs it early

	running atomic.Bool
	due     moment
}

func (j *job) step(ctx context.Context) {
	if j.running.CompareAndSwap(false, true) {
		defer j.running.Store(false)
		j.run(ctx)
	}
}

func (n *Node) startLoops() {
	for _, j := range n.jobs {
		n.loops.Go(func(ctx context.Context) {
			if j.eager {
				j.step(ctx)
			}
			for n.wait(ctx, j.signal, j.pause) == nil && ctx.Err() == nil {
				j.step(ctx)
			}
		})
	}
}

// Step does the background work that is due: it reads the list of members, catches
// up with the witnesses, probes sick members, sends the change log, restores
// copies and fetches clusters. Only a node with Config.Manual needs it.
func (n *Node) Step(ctx context.Context) {
	for _, j := range n.jobs {
		if now := n.now(); n.phase() == running && (j.signal.Take() || j.eager || now >= j.due.load()) {
			j.due.store(now + j.pause)
			j.step(ctx)
		}
	}
}

func (n *Node) tidy(ctx context.Context) {
	n.probe(ctx)
	n.askWhoLeft(ctx)
	n.sweepLeases()
	n.sweepListings()
}

// Close stops a node that may come back. It sends the change log, so that with two
// copies nothing is lost, and tells the others, so that none waits for it. In a
// Config.Store it leaves a record that lets the next run serve what is there.
// Close the node before its transport, its store and its membership.
func (n *Node) Close() error { return n.stop(context.Background(), false) }

// Leave is Close after handing every object to the members that take over its
// keys. Use it where there is one copy, or before removing several members at once.
// If ctx ends first the node still closes.
func (n *Node) Leave(ctx context.Context) error { return n.stop(ctx, true) }

func (n *Node) stop(ctx context.Context, handover bool) (err error) {
	n.closeOnce.Do(func() {
		n.stage.Store(int32(draining))
		n.loops.Stop()
		n.flushLog(ctx)
		if handover {
			err = n.handOver(ctx)
		}
		ctx = context.WithoutCancel(ctx)
		n.stage.Store(int32(leaving))
		n.sayGoodbye(ctx)

		n.mu.Lock()
		n.stage.Store(int32(closed))
		for key := range n.leases {
			n.voidLocked(key)
		}
		n.hot.clear()
		n.log.clear()
		n.mu.Unlock()
		close(n.done)
		// The transport may have been closed first, and then has no handler anyway.
		_ = n.cfg.Transport.Handle(n.cfg.Service, nil)
		if n.ownStore != nil {
			err = errors.Join(err, n.ownStore.Close())
		} else {
			err = errors.Join(err, n.saveRecord(ctx))
		}
		err = errors.Join(err, n.alone.Close())
	})
	return err
}

// flushLog sends the log twice: the second time finds stand-ins for owners that
// failed, and takes the loads that ended meanwhile.
func (n *Node) flushLog(ctx context.Context) {
	ctx, cancel := loop.WithTimeout(ctx, n.cfg.Clock, 5*n.cfg.Timeout)
	defer cancel()
	n.sendLog(ctx)
	n.sendLog(ctx)
}

func (n *Node) handOver(ctx context.Context) error {
	keys := slices.Collect(n.storedKeys())
	lost := 0
	failed := n.spread(ctx, keys, true)
	for i := range failed {
		if failed[i].Load() {
			lost++
		}
	}
	if lost > 0 {
		return errors.Join(fmt.Errorf("cluster: %d of %d objects were not handed over", lost, len(keys)), ctx.Err())
	}
	return nil
}

func (n *Node) sayGoodbye(ctx context.Context) {
	v := n.view.Load()
	peers := v.peers
	if n.cfg.Client {
		peers = v.witnesses()
	}
	n.each(ctx, len(peers), func(ctx context.Context, i int) {
		if p := peers[i]; p != n.self && p.usable() {
			_ = n.call(ctx, p, n.greeting(opGoodbye), new(message), n.cfg.syncTimeout()) // one that misses it finds out by itself
		}
	})
}
