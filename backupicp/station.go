package backupicp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

const (
	defaultCopies = 3
	maxCopies     = 8
	maxRepairs    = 1024 // names waiting to be replicated again
)

// StationConfig sets up a [Station]. Only Transport is required.
type StationConfig struct {
	Transport transport.Transport

	// SeedAddrs are the addresses of stations to join through. With none, the
	// station founds a cluster.
	SeedAddrs []string

	// Name decides the station's place on the ring. The default is its address.
	Name string

	// Store holds the sealed objects. The default is 64 MiB of memory under LRU.
	Store coopcache.Store

	// Copies is how many stations keep an object of which this one is the home,
	// itself included: 1 to 8. The default is 3.
	Copies int

	// Timeout bounds a call to another station. Keep it below the proxy's
	// TierConfig.Timeout. The default is one second.
	Timeout time.Duration

	Clock  coopcache.Clock // the default is the system's
	Logger *slog.Logger    // the default is slog.Default()
	Seed   uint64          // for the ring's random choices; the default is a random one

	// Manual starts no background work: the caller calls Work and Step.
	Manual bool
}

// StationStats counts what a [Station] has done.
type StationStats struct {
	// Requests from proxies, answered as the home.
	Stores  int64 `json:"stores"`
	Lookups int64 `json:"lookups"`
	Deletes int64 `json:"deletes"`

	Hits    int64 `json:"hits"`     // lookups answered from this station's store
	SetHits int64 `json:"set_hits"` // lookups answered by the replication set

	ReplicaRequests int64 `json:"replica_requests"` // answered as a member of a set
	ReplicaErrors   int64 `json:"replica_errors"`   // stores and deletes that a member of the set did not confirm
	RepairsDropped  int64 `json:"repairs_dropped"`  // objects not replicated again, as too many were waiting
	Malformed       int64 `json:"malformed"`

	Ring dht.Stats `json:"ring"`
}

// A Station lends one client's storage to the cluster.
type Station struct {
	store  coopcache.Store
	copies int
	ring   *dht.Node
	caller caller

	mu      sync.Mutex
	repairs []repair

	wake    loop.Signal
	loops   *loop.Group
	closing sync.Once

	stores, lookups, deletes, hits, setHits                   atomic.Int64
	replicaRequests, replicaErrors, repairsDropped, malformed atomic.Int64
}

// A repair replicates an object that the home got back from its set. It holds
// no value, so the queue stays small and a Delete meanwhile is not undone.
type repair struct {
	name   Name
	holder dht.Peer
}

// NewStation returns a station that serves on the transport. Call Join next.
func NewStation(cfg StationConfig) (*Station, error) {
	if cfg.Copies < 0 || cfg.Copies > maxCopies {
		return nil, fmt.Errorf("%w: backupicp: Copies is %d; want 1 to %d, or 0 for %d", coopcache.ErrConfig, cfg.Copies, maxCopies, defaultCopies)
	}
	err := checkCalls(cfg.Transport, cfg.Timeout)
	if err == nil && cfg.Store == nil {
		cfg.Store, err = store.NewMemory(store.Config{Policy: policy.LRU, Clock: cfg.Clock})
	}
	if err != nil {
		return nil, err
	}
	timeout := cmp.Or(cfg.Timeout, time.Second)
	ring, err := dht.New(dht.Config{Transport: cfg.Transport, SeedAddrs: cfg.SeedAddrs, Name: cfg.Name, Timeout: timeout,
		Clock: cfg.Clock, Logger: cfg.Logger, Seed: cfg.Seed, Manual: cfg.Manual})
	if err != nil {
		return nil, err
	}
	s := &Station{
		store:  cfg.Store,
		copies: cmp.Or(cfg.Copies, defaultCopies),
		ring:   ring,
		caller: caller{cfg.Transport, timeout, ring.Suspect},
		wake:   make(loop.Signal, 1),
		loops:  loop.NewGroup(loop.ClockOrSystem(cfg.Clock)),
	}
	if err := cfg.Transport.Handle(transport.ServiceBackup, s.handle); err != nil {
		return nil, errors.Join(err, ring.Close())
	}
	if !cfg.Manual {
		s.loops.OnSignal(s.wake, s.Work)
	}
	return s, nil
}

// Join enters the cluster through any seed. If none answers it returns an
// error, and the station keeps trying in the background.
func (s *Station) Join(ctx context.Context) error { return s.ring.Join(ctx) }

// Leave is Close after telling the station's neighbours. Its objects stay behind,
// in their replication sets. If ctx ends first the station still closes.
func (s *Station) Leave(ctx context.Context) error {
	return errors.Join(s.ring.Leave(ctx), s.Close())
}

func (s *Station) handle(ctx context.Context, raw transport.Message) (transport.Message, error) {
	req, err := Decode(raw)
	if err == nil && req.Op > OpDelete {
		err = fmt.Errorf("backupicp: operation %d is a reply, not a request", req.Op)
	}
	if err != nil {
		s.malformed.Add(1)
		return transport.Message{}, err
	}
	reply, err := s.apply(ctx, req)
	if req.Replica {
		s.replicaRequests.Add(1)
	} else if err == nil {
		reply = s.actAsHome(ctx, req, reply)
	}
	return reply.Encode(), err
}

// apply carries out a request on this station's own store.
func (s *Station) apply(ctx context.Context, req Message) (Message, error) {
	key, done := string(req.Name[:]), Message{Op: OpDone, Name: req.Name}
	switch req.Op {
	case OpStore:
		return done, s.store.Put(ctx, key, coopcache.Object{Value: req.Value, Expires: req.Expires})
	case OpDelete:
		return done, s.store.Delete(ctx, key)
	}
	if obj, err := s.store.Get(ctx, key); err == nil {
		return Message{Op: OpHit, Name: req.Name, Expires: obj.Expires, Value: obj.Value}, nil
	}
	return Message{Op: OpMiss, Name: req.Name}, nil
}

// actAsHome does the replication set's part of a request that this station has answered with own.
func (s *Station) actAsHome(ctx context.Context, req, own Message) Message {
	switch req.Op {
	case OpStore:
		s.stores.Add(1)
	case OpDelete:
		s.deletes.Add(1)
	default:
		s.lookups.Add(1)
		if own.Op == OpMiss {
			return s.recoverFromSet(ctx, own)
		}
		s.hits.Add(1)
		return own
	}
	s.replicate(ctx, s.set(req.Name), req)
	return own
}

func (s *Station) set(name Name) []dht.Peer { return s.ring.Neighbors(name.ID(), s.copies-1) }

func (s *Station) replicate(ctx context.Context, set []dht.Peer, req Message) {
	req.Replica = true
	s.caller.transport.Each(ctx, len(set), func(ctx context.Context, i int) bool {
		if _, err := s.caller.call(ctx, set[i], req); err != nil {
			s.replicaErrors.Add(1)
		}
		return false
	})
}

// recoverFromSet turns a miss into a hit if the replication set has the object.
// The home keeps it, and replicates it again after the proxy has its answer.
func (s *Station) recoverFromSet(ctx context.Context, miss Message) Message {
	set := s.set(miss.Name)
	hit, from := s.caller.askSet(ctx, set, miss.Name)
	if from < 0 {
		return miss
	}
	s.setHits.Add(1)
	keep := hit
	keep.Op = OpStore
	if _, err := s.apply(ctx, keep); err == nil && len(set) > 1 {
		s.queueRepair(repair{miss.Name, set[from]})
	}
	return hit
}

func (s *Station) queueRepair(r repair) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.repairs) >= maxRepairs {
		s.repairsDropped.Add(1)
		return
	}
	s.repairs = append(s.repairs, r)
	s.wake.Raise()
}

func (s *Station) nextRepair() (r repair, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.repairs) == 0 {
		return r, false
	}
	r, s.repairs = s.repairs[0], s.repairs[1:]
	return r, true
}

// Work replicates again one object that a lookup found in the replication set,
// and reports whether there was one.
func (s *Station) Work(ctx context.Context) bool {
	r, ok := s.nextRepair()
	if !ok {
		return false
	}
	if held, _ := s.apply(ctx, Message{Op: OpLookup, Name: r.name}); held.Op == OpHit {
		held.Op = OpStore
		s.replicate(ctx, slices.DeleteFunc(s.set(r.name), func(p dht.Peer) bool { return p == r.holder }), held)
	}
	return true
}

// Step does one round of the ring's periodic upkeep: see [dht.Node.Step].
func (s *Station) Step(ctx context.Context) { s.ring.Step(ctx) }

// Stats returns the counts so far.
func (s *Station) Stats() StationStats {
	return StationStats{
		Stores: s.stores.Load(), Lookups: s.lookups.Load(), Deletes: s.deletes.Load(),
		Hits: s.hits.Load(), SetHits: s.setHits.Load(),
		ReplicaRequests: s.replicaRequests.Load(), ReplicaErrors: s.replicaErrors.Load(),
		RepairsDropped: s.repairsDropped.Load(), Malformed: s.malformed.Load(),
		Ring: s.ring.Stats(),
	}
}

// Close stops the station without a word to its neighbours. It leaves the
// transport and the store open.
func (s *Station) Close() (err error) {
	s.closing.Do(func() {
		// This fails only if the transport has closed, which removes handlers too.
		_ = s.caller.transport.Handle(transport.ServiceBackup, nil)
		s.loops.Stop()
		err = s.ring.Close()
	})
	return err
}
