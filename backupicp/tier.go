package backupicp

import (
	"cmp"
	"context"
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/internal/version"
	"github.com/coopcache/coopcache/internal/wire"
	"github.com/coopcache/coopcache/transport"
)

const senders = 8 // jobs on their way at once

// TierConfig sets up a [Tier]. Transport and Entries are required.
type TierConfig struct {
	Transport transport.Transport

	// Entries are the addresses of a few stations. The tier learns spares from
	// them, and carries on when they die.
	Entries []string

	// MaxQueueBytes bounds the objects that wait to be backed up. One that does
	// not fit is dropped. The default is 32 MiB.
	MaxQueueBytes int64

	// MaxObjects bounds the backups that the tier remembers, at up to 60 bytes
	// each. At the bound it forgets the half used longest ago. The default is 2^20.
	MaxObjects int

	// Timeout bounds a call that carries an object, and half of it each hop of the
	// search for a home. The default is two seconds.
	Timeout time.Duration

	// Rand supplies the sealing keys, and must never give two tiers the same
	// ones outside a test. The default is crypto/rand.
	Rand io.Reader

	// NewAEAD makes the sealing cipher from a 32-byte key. Its nonces need at
	// least 8 bytes. The default is AES-256-GCM.
	NewAEAD func(key []byte) (cipher.AEAD, error)

	Clock  coopcache.Clock // the default is the system's
	Logger *slog.Logger    // the default is slog.Default()
	Seed   uint64          // for the choice among entry stations; the default is a random one

	// Manual starts no background work: the caller calls Work and Step.
	Manual bool
}

// TierStats counts what a [Tier] has done. Each Get adds to one of the first six.
type TierStats struct {
	Hits        int64 `json:"hits"`        // answered by a station
	QueueHits   int64 `json:"queue_hits"`  // answered from the queue
	Unknown     int64 `json:"unknown"`     // never backed up, so no station was asked
	Misses      int64 `json:"misses"`      // expired, or no longer at the stations
	Unreachable int64 `json:"unreachable"` // no station answered
	BadAnswers  int64 `json:"bad_answers"` // malformed, forged or outdated

	Stores         int64 `json:"stores"`          // objects that a station took
	StoreErrors    int64 `json:"store_errors"`    // objects that no station took
	StoresSaved    int64 `json:"stores_saved"`    // objects not sent, as they were backed up already
	StoresDropped  int64 `json:"stores_dropped"`  // objects that did not fit the queue, or a station's limit once sealed
	Deletes        int64 `json:"deletes"`         // outdated copies that stations were told to free
	DeletesDropped int64 `json:"deletes_dropped"` // outdated copies left for the stations to evict

	Routes int64 `json:"routes"` // homes found
	Hops   int64 `json:"hops"`   // taken to find them

	Objects     int64 `json:"objects" metric:"gauge"`      // backups remembered now
	Forgotten   int64 `json:"forgotten"`                   // backups forgotten at MaxObjects
	Queued      int64 `json:"queued" metric:"gauge"`       // stores and deletes not finished now
	QueuedBytes int64 `json:"queued_bytes" metric:"gauge"` // what those count against MaxQueueBytes
}

// A Tier is the client cluster as a proxy's [coopcache.Store]. Put it in
// store.Config.Tiers. Put and Delete take effect at once and wait for no
// station; a station's failure or lie costs Get a miss.
type Tier struct {
	clock    coopcache.Clock
	ring     *dht.Client
	caller   caller
	sealer   *sealer
	versions version.Source
	wake     loop.Signal
	loops    *loop.Group

	mu     sync.Mutex
	last   serial
	index  index
	queue  queue
	stats  TierStats
	closed bool
}

var _ coopcache.Store = (*Tier)(nil)

// NewTier returns an empty tier. The stations need not be up yet.
func NewTier(cfg TierConfig) (*Tier, error) {
	if err := checkCalls(cfg.Transport, cfg.Timeout); err != nil {
		return nil, err
	}
	if cfg.MaxQueueBytes < 0 || cfg.MaxObjects < 0 {
		return nil, fmt.Errorf("%w: backupicp: MaxQueueBytes is %d and MaxObjects is %d; want each above 0, or 0 for the default",
			coopcache.ErrConfig, cfg.MaxQueueBytes, cfg.MaxObjects)
	}
	if cfg.Rand == nil {
		cfg.Rand = rand.Reader
	}
	if cfg.NewAEAD == nil {
		cfg.NewAEAD = newGCM
	}
	sealer, err := newSealer(cfg.Rand, cfg.NewAEAD)
	if err != nil {
		return nil, err
	}
	clock, timeout := loop.ClockOrSystem(cfg.Clock), cmp.Or(cfg.Timeout, 2*time.Second)
	ring, err := dht.NewClient(dht.ClientConfig{Transport: cfg.Transport, Entries: cfg.Entries, Timeout: timeout - timeout/2,
		Clock: clock, Logger: cfg.Logger, Seed: cfg.Seed, Manual: cfg.Manual})
	if err != nil {
		return nil, err
	}
	t := &Tier{
		clock:  clock,
		ring:   ring,
		caller: caller{cfg.Transport, timeout, ring.Suspect},
		sealer: sealer,
		wake:   make(loop.Signal, senders),
		loops:  loop.NewGroup(clock),
		index:  newIndex(cmp.Or(cfg.MaxObjects, 1<<20)),
		queue:  queue{stores: map[string]*job{}, maxBytes: cmp.Or(cfg.MaxQueueBytes, 32<<20)},
	}
	if !cfg.Manual {
		for range senders {
			t.loops.OnSignal(t.wake, t.Work)
		}
	}
	return t, nil
}

// Get returns the key's object from the queue, or else from its home.
func (t *Tier) Get(ctx context.Context, key string) (coopcache.Object, error) {
	obj, n, err := t.getLocal(key)
	if n != 0 {
		obj, err = t.getRemote(ctx, key, n)
	}
	if err != nil {
		return coopcache.Object{}, err
	}
	// Clipping keeps a reader's append out of a queued value, which other readers share.
	obj.Value, obj.Tier = slices.Clip(obj.Value), coopcache.TierBackup
	return obj, nil
}

// getLocal answers a Get, or returns the serial to ask the stations for.
func (t *Tier) getLocal(key string) (coopcache.Object, serial, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return coopcache.Object{}, 0, coopcache.ErrClosed
	}
	switch j := t.queue.stores[key]; {
	case j == nil:
		if n := t.index.get(t.sealer.digest(key)).serial; n != 0 {
			return coopcache.Object{}, n, nil
		}
		t.stats.Unknown++
	case j.obj.Expired(t.clock.Now()):
		t.stats.Misses++
	default:
		t.stats.QueueHits++
		return j.obj, 0, nil
	}
	return coopcache.Object{}, 0, coopcache.ErrNotFound
}

func (t *Tier) getRemote(ctx context.Context, key string, n serial) (coopcache.Object, error) {
	var obj coopcache.Object
	reply, err := t.lookup(ctx, t.sealer.name(n))
	if err != nil && ctx.Err() != nil {
		return obj, ctx.Err()
	}
	bad := errors.Is(err, wire.ErrMalformed) || errors.Is(err, coopcache.ErrTooLarge)
	if err == nil && reply.Op == OpHit {
		obj, err = t.sealer.open(n, key, reply.Value)
		bad = err != nil
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case bad:
		t.stats.BadAnswers++
	case err != nil:
		t.stats.Unreachable++
	case reply.Op == OpHit && !obj.Expired(t.clock.Now()):
		t.stats.Hits++
		return obj, nil
	default:
		t.stats.Misses++
		// There is no copy to ask for again, or to delete when the key is next loaded.
		if digest := t.sealer.digest(key); t.index.get(digest).serial == n {
			t.index.take(digest)
		}
	}
	return coopcache.Object{}, coopcache.ErrNotFound
}

// lookup asks the object's home, and its replication set if the home does not answer.
func (t *Tier) lookup(ctx context.Context, name Name) (Message, error) {
	route, err := t.route(ctx, name)
	if err != nil {
		return Message{}, err
	}
	reply, err := t.caller.call(ctx, route.Home, Message{Op: OpLookup, Name: name})
	if err != nil {
		if hit, from := t.caller.askSet(ctx, route.Replicas, name); from >= 0 {
			return hit, nil
		}
	}
	return reply, err
}

func (t *Tier) route(ctx context.Context, name Name) (dht.Route, error) {
	route, err := t.ring.Lookup(ctx, name.ID(), defaultCopies-1)
	if err == nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.stats.Routes++
		t.stats.Hops += int64(route.Hops)
	}
	return route, err
}

// Put outdates the key's earlier backup and queues obj, or drops it if the queue is full.
// It sends nothing if that backup is of the same object, version and all, as it is
// when memory evicts what it had read back from a disk.
func (t *Tier) Put(_ context.Context, key string, obj coopcache.Object) error {
	if err := coopcache.CheckSize(key, obj.Value); err != nil {
		return err
	}
	t.versions.Observe(obj.Version)
	if obj.Version == 0 {
		obj.Version = t.versions.Next(t.clock.Now())
	}
	fingerprint := t.sealer.fingerprint(obj)
	t.mu.Lock()
	defer t.mu.Unlock()
	if b := t.current(key); b.serial != 0 && b.fingerprint == fingerprint && !t.closed {
		t.stats.StoresSaved++
		return nil
	}
	if err := t.outdate(key); err != nil {
		return err
	}
	if t.sealer.sealedSize(obj.Value) > coopcache.MaxValueSize {
		t.stats.StoresDropped++
		return nil
	}
	t.last++
	t.enqueue(&job{op: OpStore, backup: backup{t.last, fingerprint}, key: key, obj: obj})
	return nil
}

// current returns the key's backup, queued or stored.
func (t *Tier) current(key string) backup {
	if j := t.queue.stores[key]; j != nil {
		return j.backup
	}
	return t.index.get(t.sealer.digest(key))
}

// Delete outdates the key's backup, and queues word for the stations to free it.
func (t *Tier) Delete(_ context.Context, key string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.outdate(key)
}

func (t *Tier) outdate(key string) error {
	if t.closed {
		return coopcache.ErrClosed
	}
	t.queue.cancel(key)
	if n := t.index.take(t.sealer.digest(key)); n != 0 {
		t.enqueue(&job{op: OpDelete, backup: backup{serial: n}})
	}
	return nil
}

// Available reports whether some station is thought to be alive. While none is,
// Get misses at once and evicted objects are dropped.
func (t *Tier) Available() bool { return t.ring.Available() }

// Step does one round of probing the stations that stopped answering: see [dht.Client.Step].
func (t *Tier) Step(ctx context.Context) { t.ring.Step(ctx) }

// Stats returns the counts so far.
func (t *Tier) Stats() TierStats {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.stats
	s.Objects, s.Forgotten = int64(t.index.len()), t.index.dropped
	s.Queued, s.QueuedBytes = t.queue.jobs, t.queue.bytes
	return s
}

// Close abandons the queue: no later tier could open its objects. It leaves the transport open.
func (t *Tier) Close() error {
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.loops.Stop()
	return t.ring.Close()
}
