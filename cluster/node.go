package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/internal/version"
	"github.com/coopcache/coopcache/store"
)

// The errors of a [Node], beside those of package coopcache.
var (
	// ErrNotListed means that a node that is not a client is missing from its own list of members.
	ErrNotListed = errors.New("cluster: this node is missing from its own list of members")

	// ErrCutOff means that a write reached too few witnesses for the guarantee to hold.
	ErrCutOff = errors.New("cluster: cut off from the array")

	// ErrLoad wraps the text of an error that a loader returned on another node.
	ErrLoad = errors.New("cluster: load failed on another node")

	// ErrRestoring means that a node has not finished copying its share from the others.
	ErrRestoring = errors.New("cluster: still restoring")
)

// A phase is a stage of a node's life.
type phase int32

const (
	running  phase = iota
	draining       // it grants no lease, and sends its copies away
	leaving        // it serves no copy, and says goodbye
	closed
)

const pollInterval = 100 * time.Millisecond

// A Node is one process's part of an array, and a [coopcache.Cache] of the whole.
// It is safe for concurrent use.
type Node struct {
	cfg       Config
	logger    *slog.Logger
	start     time.Time
	ids       *idSource
	life      uint64
	self      *peer
	store     coopcache.Store
	ownStore  *store.Memory // store, if the node made it
	alone     *store.Memory // holds nothing; see loadAlone
	recordKey string
	versions  version.Source
	fastest   version.Source // follows the fastest clock that a round has told this witness of
	stats     counters

	loops     *loop.Group
	jobs      []*job
	logFull   loop.Signal
	closeOnce sync.Once
	done      chan struct{}

	stage         atomic.Int32 // a phase
	vouchedUntil  moment
	cutOff        atomic.Bool // the last round failed, so no request should wait for another
	hasStored     atomic.Bool
	latecomer     atomic.Bool // the array held objects before this node started
	restored      atomic.Bool
	standInsUntil moment
	probeRounds   atomic.Uint64
	stripes       [stripes]stripe
	tokens        tokens
	restorer      restorer
	prefetcher    prefetcher

	view        atomic.Pointer[view]
	viewMu      sync.Mutex // orders changes of view
	viewProblem string

	mu            sync.Mutex
	journal       journal
	synced        syncState
	readers       map[string]time.Duration // by address, until when each may vouch
	active        map[string]*activity
	admitted      map[uint64]uint64 // versions under admittedFloor, by the key's hash
	admittedFloor uint64
	hot           hotCopies
	log           changeLog
	leases        map[string]*lease
	outcomes      recents[outcome]
	watches       map[uint64]*watch
	failures      recents[error]
	listings      map[string]listing
}

var _ coopcache.Cache = (*Node)(nil)

// New starts a node. The other members need not be running yet.
func New(cfg Config) (*Node, error) {
	cfg, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	n := newNode(cfg)
	ctx := context.Background()
	listed, err := cfg.Members.Members(ctx)
	if err != nil {
		return nil, fmt.Errorf("cluster: listing the members: %w", err)
	}
	v, err := n.newView(&view{}, listed, cfg.Placer)
	if err == nil {
		err = n.checkListed(v)
	}
	if err == nil {
		err = n.openStores()
	}
	if err != nil {
		return nil, err
	}
	for i, p := range v.peers {
		p.down.Store(v.members[i].Down)
	}
	n.view.Store(v)

	// The service is claimed before the record is taken, and answered only after.
	n.stage.Store(int32(closed))
	if err := cfg.Transport.Handle(cfg.Service, n.handle); err != nil {
		return nil, fmt.Errorf("cluster: %w", err)
	}
	if cfg.Store != nil {
		n.synced.untidy = true
		n.loadRecord(ctx)
	}
	n.stage.Store(int32(running))
	n.restoreFromAll()
	if !cfg.Manual {
		n.sync(ctx)
		n.askWhoLeft(ctx)
		n.startLoops()
	}
	return n, nil
}

func newNode(cfg Config) *Node {
	ids := newIDSource(&cfg)
	n := &Node{
		cfg: cfg, logger: cfg.Logger.With("node", cfg.ID), start: cfg.Clock.Now(), ids: ids, life: ids.next(),
		self: newPeer(cfg.ID, cfg.Transport.Addr()), store: cfg.Store, recordKey: recordPrefix + cfg.ID,
		loops: loop.NewGroup(cfg.Clock), logFull: make(loop.Signal, 1), done: make(chan struct{}),
		journal:  newJournal(ids.next(), cfg.MaxJournalBytes, cfg.writeWindow()),
		synced:   syncState{cursors: map[string]cursor{}},
		readers:  map[string]time.Duration{},
		active:   map[string]*activity{},
		admitted: map[uint64]uint64{},
		log:      changeLog{byKey: map[string]*change{}},
		leases:   map[string]*lease{},
		watches:  map[uint64]*watch{},
		listings: map[string]listing{},
	}
	n.tokens.ids, n.tokens.held = ids, map[uint64]struct{}{}
	n.hot.maxBytes = cfg.MaxHotBytes
	n.hot.clear()
	n.restorer.paidAt = -time.Second
	n.prefetcher.ready = make(loop.Signal, 1)
	n.jobs = []*job{
		{run: n.refreshView, pause: pollInterval, eager: true},
		{run: n.sync, pause: cfg.syncInterval()},
		{run: n.tidy, pause: cfg.syncInterval()},
		{run: n.sendLog, pause: cfg.LogInterval, signal: n.logFull},
		{run: n.restore, pause: pollInterval, eager: true},
		{run: n.prefetch, pause: time.Hour, eager: true, signal: n.prefetcher.ready},
	}
	return n
}

func (n *Node) openStores() (err error) {
	nothing := store.Config{MaxBytes: 1, Clock: n.cfg.Clock}
	if n.alone, err = store.NewMemory(nothing); err != nil || n.store != nil {
		return err
	}
	own := nothing
	if !n.cfg.Client {
		own.MaxBytes, own.Size = n.cfg.MaxBytes-n.cfg.MaxHotBytes, n.cfg.Size
	}
	n.ownStore, err = store.NewMemory(own)
	n.store = n.ownStore
	return err
}

// now is the time since the start. The protocol compares no two nodes' clocks.
func (n *Node) now() time.Duration {
	if _, system := n.cfg.Clock.(coopcache.SystemClock); system {
		return time.Since(n.start) // reads one clock where Now reads two
	}
	return n.cfg.Clock.Now().Sub(n.start)
}

func (n *Node) phase() phase { return phase(n.stage.Load()) }

// check returns why a request should go no further.
func (n *Node) check(ctx context.Context) error {
	if n.phase() == closed {
		return coopcache.ErrClosed
	}
	return ctx.Err()
}

// wait returns nil once done is closed or limit has passed.
func (n *Node) wait(ctx context.Context, done <-chan struct{}, limit time.Duration) error {
	select {
	case <-done:
		return nil
	default:
	}
	expired := make(chan struct{})
	defer n.cfg.Clock.AfterFunc(limit, func() { close(expired) }).Stop()
	select {
	case <-done:
	case <-expired:
	case <-n.done:
		return coopcache.ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

// Members returns the list, sorted by ID. A member that this node finds sick, or
// that has said goodbye, is shown as down.
func (n *Node) Members() []coopcache.Member {
	v := n.view.Load()
	members := slices.Clone(v.members)
	for i, p := range v.peers {
		members[i].Addr, members[i].Down = p.addr, !p.usable()
	}
	return members
}

// Placer returns the placer of the present list.
func (n *Node) Placer() coopcache.Placer { return n.view.Load().placer }

// Ready returns nil once the node has restored its share from the members that it
// can reach, and they all know that it is up. It is meant for a health check: wait
// for it before restarting the next member. Later changes of members do not undo it.
// The errors are [ErrRestoring], [ErrNotListed] and [coopcache.ErrClosed].
//
// A node that is cut off is ready, since it answers from the origin, and the first
// member to start could otherwise never be. Watch Stats.CutOff for that.
func (n *Node) Ready() error {
	switch {
	case n.phase() != running:
		return coopcache.ErrClosed
	case !n.restored.Load() && n.Restoring():
		return fmt.Errorf("%w from %d members", ErrRestoring, n.restorer.pending())
	}
	return n.checkListed(n.view.Load())
}
