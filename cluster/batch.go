package cluster

import (
	"context"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/read"
)

var _ coopcache.Batcher = (*Node)(nil)

// GetMany is Get for each key, with one call to each owner for all its keys; see
// [coopcache.Batcher]. What an owner lacks is a miss, whoever else may hold it. A
// member of the first release is asked key by key.
//
// The values that come in one call may share a buffer of a few MiB. Copy one that you keep for long.
func (n *Node) GetMany(ctx context.Context, keys []string) (results []coopcache.Result) {
	ctx, end := n.cfg.Hooks.start(ctx, Span{Kind: SpanRequest, Op: "get_many"})
	defer func() { end(read.FirstFailure(results)) }()
	return n.reader.GetMany(ctx, keys)
}

// FetchMany is Refresh for each key, with calls as in [Node.GetMany] and one load for all
// that are missing; see [coopcache.Batcher]. Batches that overlap, on any nodes, load each
// key once. A key for which no owner answers is loaded with the rest, for this caller alone.
func (n *Node) FetchMany(ctx context.Context, keys []string, stale []uint64, load coopcache.BatchLoader) (results []coopcache.Result) {
	ctx, end := n.cfg.Hooks.start(ctx, Span{Kind: SpanRequest, Op: "fetch_many"})
	defer func() { end(read.FirstFailure(results)) }()
	return n.reader.FetchMany(ctx, keys, stale, load)
}

func (n *Node) serveBatch(ctx context.Context, req protocol.Batch) (protocol.Frame, error) {
	replies, hits, err := n.owner.Batch(ctx, req.Parts)
	if req.Addr != n.dir.Self.Addr {
		n.counts.served.Add(hits)
	}
	return replies.Frame(), err
}
