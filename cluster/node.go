package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/lease"
	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/read"
	"github.com/coopcache/coopcache/cluster/internal/record"
	"github.com/coopcache/coopcache/cluster/internal/replica"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/cluster/internal/witness"
	"github.com/coopcache/coopcache/store"
)

// The errors of a [Node], beside those of package coopcache.
var (
	// ErrNotListed means that a node that is not a client is missing from its own list of members.
	ErrNotListed = peers.ErrNotListed

	// ErrCutOff means that a write reached too few witnesses for the guarantee to hold.
	ErrCutOff = witness.ErrCutOff

	// ErrLoad wraps the text of an error that a loader returned on another node.
	ErrLoad = read.ErrLoad

	// ErrRestoring means that a node has not finished copying its share from the others.
	ErrRestoring = errors.New("cluster: still restoring")
)

// A Node is one process's part of an array, and a [coopcache.Cache] of the whole.
// It is safe for concurrent use.
type Node struct {
	cfg      Config
	run      *run.Run
	ownStore *store.Memory // nil beside a Config.Store

	dir      *peers.Directory
	caller   *peers.Caller
	monitor  *peers.Monitor
	held     *local.Store
	owner    *lease.Owner
	holder   *lease.Holder
	reader   *read.Reader
	clusters *read.Clusters
	follower *witness.Follower
	witness  *witness.Witness
	writer   *witness.Writer
	sender   *replica.Sender
	restorer *replica.Restorer
	lister   *replica.Lister
	keeper   *record.Keeper

	jobs      *jobs
	closeOnce sync.Once
	counts    struct{ served, puts, deletes, writeErrors atomic.Int64 }
}

var _ coopcache.Cache = (*Node)(nil)

// Get returns the key's object. An owner that cannot be reached is a miss. The
// object's tier is [coopcache.TierPeer] if it came from another node.
func (n *Node) Get(ctx context.Context, key string) (obj coopcache.Object, err error) {
	if n.cfg.Hooks.Start != nil {
		return n.traced(ctx, "get", key, 0, nil)
	}
	if m, ok := n.reader.Here(ctx, key, 0, &obj); !ok {
		return n.reader.Get(ctx, key, m)
	}
	return obj, nil
}

// Fetch returns the key's object, and on a miss has it loaded once for the whole
// array; see [coopcache.Cache]. No fault of a peer makes it fail. A waiter on
// another node than the loader gets [coopcache.ErrNotFound] as it is, and any other
// error as its text, wrapped in [ErrLoad].
func (n *Node) Fetch(ctx context.Context, key string, load coopcache.Loader) (obj coopcache.Object, err error) {
	if n.cfg.Hooks.Start != nil {
		return n.traced(ctx, "fetch", key, 0, load)
	}
	if m, ok := n.reader.Here(ctx, key, 0, &obj); !ok {
		return n.reader.Fetch(ctx, key, 0, load, m)
	}
	return obj, nil
}

// Refresh is Fetch for which any version up to stale is a miss. It is not a write:
// other nodes may serve the old object from a hot copy for up to Config.MaxHotAge.
func (n *Node) Refresh(ctx context.Context, key string, stale uint64, load coopcache.Loader) (coopcache.Object, error) {
	return n.traced(ctx, "refresh", key, stale, load)
}

// traced is a read within a span, if there are hooks.
func (n *Node) traced(ctx context.Context, op, key string, stale uint64, load coopcache.Loader) (obj coopcache.Object, err error) {
	ctx, end := n.cfg.Hooks.start(ctx, Span{Kind: SpanRequest, Op: op, Key: key})
	defer func() { end(err) }()
	switch m, ok := n.reader.Here(ctx, key, stale, &obj); {
	case ok:
		return obj, nil
	case op == "get":
		return n.reader.Get(ctx, key, m)
	default:
		return n.reader.Fetch(ctx, key, stale, load, m)
	}
}

// Put replaces the key's object throughout the array. It is a [Node.Delete] that
// also hands obj to the key's owner, and costs as much.
func (n *Node) Put(ctx context.Context, key string, obj coopcache.Object) error {
	if obj.Version >= protocol.MaxVersion {
		return fmt.Errorf("%w: version %d, the limit is %d", coopcache.ErrTooLarge, obj.Version, uint64(protocol.MaxVersion-1))
	}
	if err := coopcache.CheckSize(key, obj.Value); err != nil {
		return err
	}
	n.counts.puts.Add(1)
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
	n.counts.deletes.Add(1)
	return n.write(ctx, "delete", key, nil)
}

func (n *Node) write(ctx context.Context, op, key string, obj *coopcache.Object) (err error) {
	ctx, end := n.cfg.Hooks.start(ctx, Span{Kind: SpanRequest, Op: op, Key: key})
	defer func() {
		if end(err); err != nil {
			n.counts.writeErrors.Add(1)
		}
	}()
	return n.writer.Write(ctx, key, obj)
}

// Members returns the list, sorted by ID. A member that this node finds sick, or
// that has said goodbye, is shown as down.
func (n *Node) Members() []coopcache.Member {
	v := n.dir.View()
	members := slices.Clone(v.Members)
	for i, p := range v.Peers {
		members[i].Addr, members[i].Down = p.Addr, !p.Usable()
	}
	return members
}

// Outdated returns the IDs of the members that may run the first release of this
// library, for a feature that needs more of all of them. That includes a member that
// no running node has heard from. It makes no call, and is empty within about a
// second of the last upgrade.
func (n *Node) Outdated() []string { return n.dir.Outdated(protocol.RevisionExtras) }

// Placer returns the placer of the present list.
func (n *Node) Placer() coopcache.Placer { return n.dir.View().Placer }

// SetPlacer changes how keys are divided, as a step of a migration does. The node
// restores its new share, and meanwhile asks previous owners before the origin.
func (n *Node) SetPlacer(build PlacerFunc) error {
	if build == nil {
		return fmt.Errorf("%w: the placer is nil", coopcache.ErrConfig)
	}
	return n.dir.SetPlacer(peers.Build(build))
}

// Restoring reports whether this node still has copies to fetch from its peers.
func (n *Node) Restoring() bool { return n.restorer.Pending() > 0 }

// Ready returns nil once the node has restored its share from the members that it
// can reach, and they all know that it is up. It is meant for a health check: wait
// for it before restarting the next member. Later changes of members do not undo it.
// The errors are [ErrRestoring], [ErrNotListed] and [coopcache.ErrClosed].
//
// A node that is cut off is ready, since it answers from the origin, and the first
// member to start could otherwise never be. Watch Stats.CutOff for that.
func (n *Node) Ready() error {
	switch {
	case n.run.Serving.Phase() != run.Running:
		return coopcache.ErrClosed
	case !n.restorer.Ready():
		return fmt.Errorf("%w from %d members", ErrRestoring, n.restorer.Pending())
	}
	return n.dir.CheckListed()
}
