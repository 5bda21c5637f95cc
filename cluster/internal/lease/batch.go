package lease

import (
	"bytes"
	"context"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// Batch answers the first parts of a batch, and counts the hits among them. It stops when the
// reply is full or has taken long, so that a slow store cannot make the call time out.
func (o *Owner) Batch(ctx context.Context, req protocol.Parts) (replies protocol.Parts, hits int64, err error) {
	var part, reply protocol.Frame
	for until := o.run.Now() + o.run.Timeout/4; req.Count > 0 && !replies.Full() && (replies.Count == 0 || o.run.NowAtMost() < until || o.run.Now() < until); {
		rest := req
		if err := req.Take(&part); err != nil {
			return replies, hits, err
		}
		switch part.Kind {
		case protocol.OpGet:
			reply = o.Get(ctx, part.AsGet()).Frame()
		case protocol.OpAcquire:
			reply = o.Acquire(ctx, part.AsAcquire()).Frame()
		case protocol.OpRelease:
			part.Obj.Value = bytes.Clone(part.Obj.Value)
			reply = o.Release(ctx, part.AsRelease()).Frame()
		case protocol.OpWait:
			o.checkBatchHolder(ctx, part.AsWait(), rest)
			outcome, err := o.Wait(ctx, part.AsWait())
			if err != nil {
				return replies, hits, err
			}
			reply = outcome.Frame()
		default:
			reply = protocol.Unknown.Frame()
		}
		if len(reply.Obj.Value) > protocol.MaxPartValue {
			reply = protocol.Unknown.Frame()
		} else if reply.Kind == protocol.Hit {
			hits++
		}
		replies.Add(&reply, req.Count)
	}
	return replies, hits, nil
}

// checkBatchHolder is checkHolder, but if the holder's node is silent it also ends its other leases
// among waits. To find that out for each could take a timeout for each. A node that
// answers is asked about each, since its other callers may still be loading.
func (o *Owner) checkBatchHolder(ctx context.Context, first protocol.Wait, waits protocol.Parts) {
	o.mu.Lock()
	gone := o.leases[first.Key]
	o.mu.Unlock()
	if gone == nil || gone.Token != first.Token || !o.checkHolder(ctx, first.Key, gone) {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for w := new(protocol.Frame); waits.Count > 0 && waits.Take(w) == nil; {
		if l := o.leases[w.Key]; l != nil && l.Token == w.Token && l.Addr == gone.Addr && l.Addr != "" && !l.storing {
			o.Counts.Passed.Add(1)
			o.void(w.Key)
		}
	}
}
