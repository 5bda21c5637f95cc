package cluster

import (
	"context"
	"errors"
	"fmt"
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

	// ErrDuplicateID means that another running member has this node's ID. Neither serves
	// its copies or writes until one of them stops.
	ErrDuplicateID = peers.ErrDuplicateID

	// ErrUnreachable means that this node can call the others, but one of them cannot
	// call it. It serves no copy meanwhile, so that writes need not wait for it.
	ErrUnreachable = peers.ErrUnreachable

	// ErrMemberUp means that a member cannot be forgotten, because it answers.
	ErrMemberUp = witness.ErrMemberUp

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
	steward  *witness.Steward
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
// error as its text, wrapped in [ErrLoad] and in those of Config.Errors that it was.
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
