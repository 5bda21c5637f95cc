package cluster

import (
	"context"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/transport"
)

// handle is the node's transport.Handler.
func (n *Node) handle(ctx context.Context, in transport.Message) (_ transport.Message, err error) {
	var req protocol.Frame
	if err := req.Decode(in); err != nil {
		return transport.Message{}, err
	}
	if n.cfg.Hooks.Extract != nil && req.Trace != "" {
		ctx = n.cfg.Hooks.Extract(ctx, req.Trace)
	}
	if n.cfg.Hooks.Start != nil {
		var end func(error)
		ctx, end = n.cfg.Hooks.Start(ctx, Span{Kind: SpanServe, Op: protocol.OpNames[req.Kind], Key: req.Key, Peer: req.Addr})
		defer func() { end(err) }()
	}
	if n.monitor.Misdirected(&req) { // the sender learns who is here, and this node learns nothing
		refusal := protocol.Frame{Kind: protocol.Unavailable, ID: n.cfg.ID}
		return refusal.Encode(), nil
	}
	if err := n.monitor.Receive(&req); err != nil {
		return transport.Message{}, err
	}
	reply, err := n.serve(ctx, req)
	if err != nil {
		return transport.Message{}, err
	}
	switch req.Kind {
	case protocol.OpGet, protocol.OpAcquire:
		if reply.Kind == protocol.Hit && !req.AsGet().Restore {
			n.counts.served.Add(1)
		}
	case protocol.OpSync, protocol.OpInvalidate, protocol.OpProbe, protocol.OpVote:
		reply.ID = n.cfg.ID
	}
	n.monitor.Answer(&req, &reply)
	return reply.Encode(), nil
}

// serve gives a request to the part that answers it. No part passes one on, so lists
// that disagree cannot make a loop.
func (n *Node) serve(ctx context.Context, req protocol.Frame) (protocol.Frame, error) {
	if n.run.Serving.Phase() == run.Closed {
		return protocol.Frame{}, coopcache.ErrClosed
	}
	switch req.Kind {
	case protocol.OpGet:
		return n.owner.Get(ctx, req.AsGet()).Frame(), nil
	case protocol.OpAcquire:
		return n.owner.Acquire(ctx, req.AsAcquire()).Frame(), nil
	case protocol.OpWait:
		outcome, err := n.owner.Wait(ctx, req.AsWait())
		return outcome.Frame(), err
	case protocol.OpRelease:
		return n.owner.Release(ctx, req.AsRelease()).Frame(), nil
	case protocol.OpBatch:
		return n.serveBatch(ctx, req.AsBatch())
	case protocol.OpHolds:
		return n.holder.Holds(req.AsHolds()).Frame(), nil
	case protocol.OpInvalidate:
		write, err := req.AsInvalidate()
		if err != nil {
			return protocol.Frame{}, err
		}
		reply, err := n.witness.Invalidate(ctx, write)
		return reply.Frame(), err
	case protocol.OpSync:
		return n.witness.Sync(req.AsSync()).Frame(), nil
	case protocol.OpProbe:
		return n.monitor.ServeProbe(req.AsProbe()).Frame(), nil
	case protocol.OpGoodbye:
		n.monitor.ServeGoodbye(req.AsGoodbye())
		n.witness.Goodbye(req.AsGoodbye())
		return protocol.OK.Frame(), nil
	case protocol.OpVote:
		return n.steward.Vote(req.AsVote()).Frame(), nil
	case protocol.OpOffer:
		return n.sender.ServeOffer(ctx, req.AsOffer()).Frame(), nil
	case protocol.OpCopy:
		return n.sender.ServeCopy(ctx, req.AsCopy()).Frame(), nil
	case protocol.OpList:
		return n.lister.Serve(ctx, req.AsList()).Frame(), nil
	case protocol.OpCluster:
		return n.clusters.Serve(ctx, req.AsCluster()).Frame(), nil
	}
	return protocol.Unknown.Frame(), nil
}
