package sim

import (
	"cmp"
	"context"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

// MaxMembers is the most members that an [Array] may list at once.
const MaxMembers = 1024

const defaultMembers = 4

// A LocalCache says what a member keeps of the objects that it reads from others.
type LocalCache string

// The kinds of local cache.
const (
	LocalOn      LocalCache = "on"      // the objects and, if a disk groups them, the rest of their clusters
	LocalObjects LocalCache = "objects" // the objects alone
	LocalOff     LocalCache = "off"
)

// Array is proxies, "member-1" and on, that act as one cache: see package cluster.
// A new client is given a designated member at random, and uses another only while
// that one is down. A member that crashes stays in the list, and one that leaves
// hands its objects over and is removed from it.
//
// Its counters are "evictions" and those of its disks, and these of
// [cluster.Stats]: "hot_hits", "failovers", "handovers", "ownerless", "resets",
// "copies_sent", "restored", "read_calls", "background_calls", "clusters_fetched",
// "prefetched" and "prefetch_hits".
type Array struct {
	Members int `json:"members"` // default 4
	Copies  int `json:"copies"`  // default 2

	// Placer divides the keys. The default is [tulip.Placer]. It is given only the
	// part of each key that HashBy names, by default all of it.
	Placer cluster.PlacerFunc `json:"-"`
	HashBy tulip.HashBy       `json:"-"`

	// The local cache is a node's hot copies. It takes LocalShare of
	// Config.MaxBytes, and serves a copy for LocalAge.
	Local      LocalCache    `json:"local"`        // default LocalOn
	LocalShare float64       `json:"local_share"`  // default an eighth
	LocalAge   time.Duration `json:"local_age_ns"` // default a minute

	Disk Disk `json:"disk,omitzero"` // each member's; default none
}

// Name returns "array".
func (Array) Name() string { return "array" }

func (a Array) totalBytes(each int64, s Summary) int64 {
	return times(cmp.Or(a.Members, defaultMembers), Single{a.Disk}.totalBytes(each, s))
}

func (a Array) withDefaults() (Array, error) {
	a.Members, a.Copies = cmp.Or(a.Members, defaultMembers), cmp.Or(a.Copies, 2)
	a.Local, a.LocalShare = cmp.Or(a.Local, LocalOn), cmp.Or(a.LocalShare, 0.125)
	if a.Placer == nil {
		a.Placer = tulip.Placer()
	}
	switch {
	case a.Members < 0 || a.Members > MaxMembers:
		return a, configError("%d members; want 1 to %d", a.Members, MaxMembers)
	case a.HashBy > tulip.ByHost:
		return a, configError("HashBy is %d; want ByKey, ByDirectory or ByHost", a.HashBy)
	case a.Local != LocalOn && a.Local != LocalObjects && a.Local != LocalOff:
		return a, configError("the local cache is %q; want %s, %s or %s", a.Local, LocalOn, LocalObjects, LocalOff)
	case !(a.LocalShare > 0 && a.LocalShare < 1):
		return a, configError("LocalShare is %v; want at least 0, and under 1", a.LocalShare)
	}
	return a, nil
}

func (a Array) build(ctx context.Context, w *world) (topology, error) {
	a, err := a.withDefaults()
	if err != nil {
		return topology{}, err
	}
	r := &array{world: w, scheme: a, running: map[string]*cluster.Node{}, assign: rand.New(rand.NewPCG(w.seed(), 0))}
	for range a.Members {
		r.list = append(r.list, coopcache.Member{ID: r.addMember().load.Name})
	}
	for _, n := range r.members {
		if err := w.start(ctx, n); err != nil {
			return topology{}, err
		}
	}
	r.built = true
	r.stepAll(ctx)
	return topology{entry: r.entry, grow: r.addMember, prepare: r.prepare}, nil
}

// An array is the state of an [Array] in one run.
type array struct {
	*world
	scheme  Array
	built   bool
	members []*node
	running map[string]*cluster.Node
	list    []coopcache.Member // replaced, never changed

	placed []coopcache.Member // the last list that a member placed, and its placer
	placer coopcache.Placer

	assign     *rand.Rand // its own, so that settings do not change who gets which client
	designated []*node    // by client
	owners     []string
}

func (a *array) addMember() (n *node) {
	n = a.add("member", func(ctx context.Context, t transport.Transport) (*process, error) { return a.boot(ctx, n, t) })
	a.members = append(a.members, n)
	return n
}

// entry relies on clients being numbered in order of appearance.
func (a *array) entry(client int) *node {
	if client == len(a.designated) {
		a.designated = append(a.designated, a.pickUp(a.assign.Int64()))
	}
	if n := a.designated[client]; n.process != nil {
		return n
	}
	return a.pickUp(int64(client))
}

// pickUp returns one of the members that are up, if there is any.
func (a *array) pickUp(choice int64) *node {
	up := a.unpinnedUp()
	if len(up) == 0 {
		up = a.members
	}
	return up[choice%int64(len(up))]
}

// prepare steps the members that a request will meet. Real ones never stop
// stepping, so no request pays for the round that a rationed one has missed.
func (a *array) prepare(ctx context.Context, entry *node, key string) {
	count := a.scheme.Copies
	if len(a.cfg.Events) > 0 || a.cfg.ChurnEvery > 0 {
		count += 2 // who may stand in
	}
	first := a.running[entry.load.Name]
	first.Step(ctx)
	a.owners = first.Placer().AppendOwners(a.owners[:0], key, count)
	for _, id := range a.owners {
		if member := a.running[id]; member != nil && member != first {
			member.Step(ctx)
		}
	}
}

func (a *array) stepAll(ctx context.Context) {
	for _, n := range a.members {
		if member := a.running[n.load.Name]; member != nil {
			member.Step(ctx)
		}
	}
}

// Members makes the array its own membership, which tells everyone of a change at once.
func (a *array) Members(context.Context) ([]coopcache.Member, error) { return a.list, nil }

// place builds each list's placer once for all members.
func (a *array) place(members []coopcache.Member) (coopcache.Placer, error) {
	if a.placer == nil || !slices.Equal(members, a.placed) {
		p, err := a.scheme.Placer(slices.Clone(members))
		if err != nil {
			return nil, err
		}
		a.placed, a.placer = members, partPlacer{p, a.scheme.HashBy}
	}
	return a.placer, nil
}

// A partPlacer places each key by a part of it.
type partPlacer struct {
	placer coopcache.Placer
	by     tulip.HashBy
}

func (p partPlacer) Owner(key string) string { return p.placer.Owner(p.by.Part(key)) }

func (p partPlacer) AppendOwners(dst []string, key string, n int) []string {
	return p.placer.AppendOwners(dst, p.by.Part(key), n)
}

func (a *array) boot(ctx context.Context, n *node, t transport.Transport) (*process, error) {
	self := coopcache.Member{ID: n.load.Name}
	if !slices.Contains(a.list, self) {
		if len(a.list) == MaxMembers {
			return nil, configError("the array has %d members, which is the limit", MaxMembers)
		}
		a.list = append(slices.Clone(a.list), self)
	}
	member, stored, err := a.open(t)
	if err != nil {
		return nil, err
	}
	a.running[self.ID] = member
	if a.built { // one that slept through the restarts of most witnesses would drop its copies
		a.stepAll(ctx)
	}
	p := stored.process()
	p.cache, p.step, p.parts = member, member.Step, append([]io.Closer{member}, p.parts...)
	p.flush = func(ctx context.Context) {
		if stored.disk != nil {
			stored.disk.Step(ctx)
		}
		// An owner sends its change log as soon as that holds a batch, and a reader fetches a cluster at once.
		if slices.Contains(a.owners, self.ID) || n == a.asked && a.fetchesClusters() {
			member.Step(ctx)
		}
	}
	p.leave = func(ctx context.Context) {
		_ = member.Leave(ctx) // what it cannot hand over costs misses
		a.list = slices.DeleteFunc(slices.Clone(a.list), func(m coopcache.Member) bool { return m == self })
	}
	p.count = func(c map[string]int64) {
		delete(a.running, self.ID)
		s := member.Stats()
		n.load.Answered += s.HotHits + s.LocalHits + s.Served
		countMember(c, s)
		stored.count(c)
	}
	return p, nil
}

func (a *array) fetchesClusters() bool {
	return a.scheme.Local == LocalOn && a.scheme.Disk.MaxBytes > 0 && a.scheme.Disk.Grouping != disk.Ungrouped
}

func (a *array) open(t transport.Transport) (*cluster.Node, storage, error) {
	var hotBytes int64
	if a.scheme.Local != LocalOff {
		hotBytes = int64(a.scheme.LocalShare * float64(a.cfg.MaxBytes))
	}
	stored, err := a.openStorage(a.scheme.Disk, hotBytes)
	if err != nil {
		return nil, stored, err
	}
	cfg := cluster.Config{
		Transport: t, Members: a, Placer: a.place, Copies: a.scheme.Copies, Store: stored.top,
		MaxHotBytes: cmp.Or(hotBytes, -1), MaxHotAge: a.scheme.LocalAge,
		Size: a.size, Clock: a.clock, Logger: a.logger, Manual: true,
	}
	if a.fetchesClusters() {
		cfg.Grouped = stored.disk
	}
	member, err := cluster.New(cfg)
	return member, stored, err
}

func countMember(c map[string]int64, s cluster.Stats) {
	c["hot_hits"] += s.HotHits
	c["failovers"] += s.Failovers
	c["handovers"] += s.Handovers
	c["ownerless"] += s.Ownerless
	c["resets"] += s.Resets
	c["copies_sent"] += s.CopiesSent
	c["restored"] += s.Restored
	c["read_calls"] += s.ReadCalls
	c["background_calls"] += s.BackgroundCalls
	c["clusters_fetched"] += s.ClustersFetched
	c["prefetched"] += s.Prefetched
	c["prefetch_hits"] += s.PrefetchHits
}
