package peers

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// CallMany sends requests to p in as few calls as it can, and gives each reply to got, perhaps
// from several goroutines at once. Once a call has failed, the requests that are left get none.
// A value in a reply may share its memory with the others.
func CallMany[Q protocol.Request[R], R any](ctx context.Context, c *Caller, p *Peer, reqs []Q, timeout time.Duration, got func(i int, reply R)) {
	batched, alone := make([]int, 0, len(reqs)), []int(nil)
	for i := range reqs {
		if p.Revision() >= protocol.RevisionExtras && len(reqs[i].Frame().Obj.Value) <= protocol.MaxPartValue {
			batched = append(batched, i)
		} else {
			alone = append(alone, i)
		}
	}
	for len(batched) > 0 {
		batch := protocol.Batch{Addr: c.Self.Addr}
		for batch.Count < len(batched) && !batch.Full() {
			f := reqs[batched[batch.Count]].Frame()
			batch.Add(&f, len(batched)-batch.Count-1)
		}
		replies, err := Call(ctx, c, p, batch, timeout)
		if err != nil || replies.Count == 0 || replies.Count > batch.Count {
			return
		}
		for f := new(protocol.Frame); replies.Count > 0; batched = batched[1:] {
			switch i := batched[0]; {
			case replies.Take(f) != nil:
				return
			case f.Kind.IsAnswer():
				got(i, reqs[i].Reply(*f))
			default:
				alone = append(alone, i)
			}
		}
	}
	callEach(ctx, c, p, reqs, alone, timeout, got)
}

// callEach is CallMany with a call for each of the chosen requests.
func callEach[Q protocol.Request[R], R any](ctx context.Context, c *Caller, p *Peer, reqs []Q, chosen []int, timeout time.Duration, got func(int, R)) {
	const lanes = 16
	var failed atomic.Bool
	c.Each(ctx, min(lanes, len(chosen)), func(ctx context.Context, lane int) {
		for n := lane; n < len(chosen) && !failed.Load(); n += lanes {
			if reply, err := Call(ctx, c, p, reqs[chosen[n]], timeout); err == nil {
				got(chosen[n], reply)
			} else {
				failed.Store(true)
			}
		}
	})
}
