package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/changelog"
	"github.com/coopcache/coopcache/cluster/internal/hot"
	"github.com/coopcache/coopcache/cluster/internal/lease"
	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
	"github.com/coopcache/coopcache/cluster/internal/read"
	"github.com/coopcache/coopcache/cluster/internal/record"
	"github.com/coopcache/coopcache/cluster/internal/replica"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/cluster/internal/witness"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/store"
)

const pollInterval = 100 * time.Millisecond

// New starts a node. The other members need not be running yet.
func New(cfg Config) (*Node, error) {
	cfg, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	ctx := context.Background()
	n := &Node{cfg: cfg, run: run.New(cfg.settings())}
	if err := n.assemble(ctx); err != nil {
		return nil, err
	}
	// The service is claimed before the record is taken, and answered only after.
	if err := cfg.Transport.Handle(cfg.Service, n.handle); err != nil {
		return nil, fmt.Errorf("cluster: %w", err)
	}
	if cfg.Store != nil {
		n.keeper.Load(ctx)
		_, n.witness.Resumed = n.follower.Position()
	}
	n.run.Serving.Enter(run.Running)
	n.restorer.RestoreFromAll()
	if !cfg.Manual {
		n.follower.Round(ctx)
		n.monitor.AskAround(ctx)
		n.monitor.FindTwins(ctx)
		n.jobs.start()
	}
	return n, nil
}

// assemble makes the parts, each from those before it.
func (n *Node) assemble(ctx context.Context) (err error) {
	cfg, r := &n.cfg, n.run
	if n.dir, err = peers.NewDirectory(ctx, r, cfg.Members.Members, peers.Build(cfg.Placer)); err != nil {
		return err
	}
	n.caller = &peers.Caller{
		Run: r, Self: n.dir.Self, Transport: cfg.Transport, Service: cfg.Service,
		Serve: n.serve, StartSpan: cfg.Hooks.startCall(), Inject: cfg.Hooks.Inject,
	}
	n.monitor = peers.NewMonitor(n.dir, n.caller, cfg.Array, quorum.Rule(cfg.Quorum))

	objects := cfg.Store
	if objects == nil {
		if n.ownStore, err = store.NewMemory(cfg.defaultStore()); err != nil {
			return err
		}
		objects = n.ownStore
	}
	n.held = local.New(r, local.Config{
		Store: objects, Reserved: record.Key(cfg.ID), MaxJournalBytes: cfg.MaxJournalBytes,
		Hot: hot.New(r, cfg.MaxHotBytes, cfg.MaxHotAge), Changes: changelog.New(r, cfg.LogInterval),
	})
	n.owner, n.holder = lease.NewOwner(r, n.held, n.dir, n.caller, cfg.Grouped != nil), lease.NewHolder(n.caller)

	reading := read.Parts{Run: r, Dir: n.dir, Caller: n.caller, Store: n.held, Owner: n.owner, Holder: n.holder, StartLoad: cfg.Hooks.startLoad}
	if reading.Sentinels, err = read.NewSentinels(cfg.Errors); err != nil {
		return fmt.Errorf("%w: cluster: %w", coopcache.ErrConfig, err)
	}
	n.clusters = read.NewClusters(reading, cfg.Grouped)
	if n.reader, err = read.New(reading, n.clusters); err != nil {
		return err
	}

	writing := witness.Parts{
		Run: r, Rule: quorum.Rule(cfg.Quorum), Dir: n.dir, Caller: n.caller, Monitor: n.monitor, Store: n.held, Owner: n.owner, Holder: n.holder,
	}
	n.follower = witness.NewFollower(writing, cfg.Store != nil)
	n.steward = &witness.Steward{Parts: writing}
	n.witness, n.writer = witness.New(n.follower, n.steward), &witness.Writer{Parts: writing}

	copying := replica.Parts{Run: r, Dir: n.dir, Caller: n.caller, Monitor: n.monitor, Store: n.held, Missed: new(replica.Missed)}
	n.sender, n.restorer, n.lister = &replica.Sender{Parts: copying}, replica.NewRestorer(copying, cfg.RestoreRate), replica.NewLister(copying)
	n.keeper = &record.Keeper{Parts: record.Parts{Run: r, Dir: n.dir, Store: n.held, Follower: n.follower, Restorer: n.restorer, Missed: copying.Missed}}

	// These two lead back from an earlier part to a later one.
	r.Serving.CatchUp, n.dir.Restorer = n.follower.Round, n.restorer

	n.jobs = newJobs(r,
		&job{do: n.dir.Refresh, pause: pollInterval, eager: true},
		&job{do: n.follower.Round, pause: r.RoundInterval()},
		&job{do: n.tidy, pause: r.RoundInterval()},
		&job{do: n.monitor.FindTwins, pause: r.RoundInterval()},
		&job{do: n.steward.Step, pause: r.RoundInterval()},
		&job{do: n.sender.SendLog, pause: cfg.LogInterval, signal: n.held.Changes.Full},
		&job{do: n.restorer.Step, pause: pollInterval, eager: true, signal: n.restorer.Wake},
		&job{do: n.clusters.Fetch, pause: time.Hour, eager: true, signal: n.clusters.Ready},
	)
	if notes := cmp.Or(findNotes(cfg.Store), findNotes(cfg.Grouped)); notes != nil {
		scribe := record.NewScribe(n.keeper.Parts, notes)
		n.keeper.Scribe, n.witness.Record = scribe, scribe.Record
		n.jobs.add(&job{do: scribe.Step, pause: r.RoundInterval(), signal: n.held.Journaled}, &job{do: scribe.SaveAdmitted, pause: r.VouchTime})
	}
	return nil
}

// findNotes returns the first of a store and its tiers that can keep the journal's file.
func findNotes[Store any](s Store) record.Notes {
	switch s := any(s).(type) {
	case record.Notes:
		return s
	case interface{ Tiers() []coopcache.Store }:
		for _, tier := range s.Tiers() {
			if notes := findNotes(tier); notes != nil {
				return notes
			}
		}
	}
	return nil
}

// Step does the background work that is due: it reads the list of members, catches
// up with the witnesses, probes sick members, sends the change log, restores
// copies and fetches clusters. Only a node with Config.Manual needs it.
func (n *Node) Step(ctx context.Context) { n.jobs.step(ctx) }

func (n *Node) tidy(ctx context.Context) {
	n.monitor.Probe(ctx)
	n.monitor.AskAround(ctx)
	n.monitor.CompareSettings()
	n.owner.Sweep()
	n.lister.Sweep()
}

// Close stops a node that may come back. It sends the change log, so that with two
// copies nothing is lost, and tells the others, so that none waits for it. In a
// Config.Store it leaves a record that lets the next run serve what is there.
// Close the node before its transport, its store and its membership.
func (n *Node) Close() error { return n.stop(context.Background(), false) }

// Leave is Close after handing every object to the members that take over its
// keys. Use it where there is one copy, or before removing several members at once.
// Members that leave together hand over to those that stay. If ctx ends first the
// handover stops, and the node still closes.
func (n *Node) Leave(ctx context.Context) error { return n.stop(ctx, true) }

func (n *Node) stop(ctx context.Context, handover bool) (err error) {
	n.closeOnce.Do(func() {
		n.run.Serving.Enter(run.Draining)
		n.jobs.stop()
		n.sender.Drain()
		if n.keeper.Scribe != nil {
			n.keeper.Scribe.Stop()
		}
		n.flushLog(ctx)
		if handover {
			err = n.sender.HandOver(ctx)
		}
		ctx = context.WithoutCancel(ctx)
		n.run.Serving.Enter(run.Leaving)
		n.monitor.SayGoodbye(ctx)
		err = errors.Join(err, n.shut())
		if n.ownStore == nil {
			err = errors.Join(err, n.keeper.Save(ctx))
		}
	})
	return err
}

// shut ends the run without a word to anyone.
func (n *Node) shut() error {
	n.run.Serving.Enter(run.Closed)
	n.owner.Close()
	n.held.Hot.Clear()
	n.held.Changes.Clear()
	n.run.Serving.End()
	// The transport may have been closed first, and then has no handler anyway.
	_ = n.cfg.Transport.Handle(n.cfg.Service, nil)
	if n.ownStore != nil {
		return errors.Join(n.ownStore.Close(), n.reader.Close())
	}
	return n.reader.Close()
}

// flushLog sends the log twice: the second time finds stand-ins for owners that
// failed, and takes the loads that ended meanwhile.
func (n *Node) flushLog(ctx context.Context) {
	ctx, cancel := loop.WithTimeout(ctx, n.cfg.Clock, 5*n.cfg.Timeout)
	defer cancel()
	n.sender.SendLog(ctx)
	n.sender.SendLog(ctx)
}
