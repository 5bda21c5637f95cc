package cluster

import (
	"context"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

// handle is the node's transport.Handler.
func (n *Node) handle(ctx context.Context, in transport.Message) (_ transport.Message, err error) {
	var req, reply message
	if err := req.decode(in); err != nil {
		return transport.Message{}, err
	}
	if n.cfg.Hooks.Extract != nil && req.trace != "" {
		ctx = n.cfg.Hooks.Extract(ctx, req.trace)
	}
	if n.cfg.Hooks.Start != nil {
		var end func(error)
		ctx, end = n.cfg.Hooks.Start(ctx, Span{Kind: SpanServe, Op: opNames[req.kind], Key: req.key, Peer: req.addr})
		defer func() { end(err) }()
	}
	if err := n.serve(ctx, &req, &reply); err != nil {
		return transport.Message{}, err
	}
	if reply.kind == statusHit && !req.flag && req.kind != opWait {
		n.stats.served.Add(1)
	}
	if req.kind == opSync || req.kind == opWrite || req.kind == opProbe {
		reply.id = n.self.id
	}
	return reply.encode(), nil
}

// serve answers a request. It never passes one on, so lists that disagree cannot make a loop.
func (n *Node) serve(ctx context.Context, req, reply *message) error {
	if n.phase() == closed {
		return coopcache.ErrClosed
	}
	reply.kind = statusOK
	switch req.kind {
	case opGet:
		n.serveGet(ctx, req, reply)
	case opAcquire:
		n.serveAcquire(ctx, req, reply)
	case opWait:
		return n.serveWait(ctx, req, reply)
	case opRelease:
		n.serveRelease(ctx, req, reply)
	case opHolds:
		if !n.tokens.has(req.token) {
			reply.kind = statusMiss
		}
	case opWrite:
		return n.serveWrite(ctx, req, reply)
	case opSync:
		n.serveSync(req, reply)
	case opProbe:
		n.serveProbe(req, reply)
	case opGoodbye:
		n.serveGoodbye(req)
	case opOffer:
		n.serveOffer(ctx, req, reply)
	case opCopy:
		n.serveCopy(ctx, req, reply)
	case opList:
		n.serveList(ctx, req, reply)
	case opCluster:
		n.serveCluster(ctx, req, reply)
	default:
		reply.kind = statusUnknown
	}
	return nil
}
