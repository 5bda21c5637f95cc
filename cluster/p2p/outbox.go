package p2p

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache/internal/loop"
)

const (
	maxQueued  = 4096 // notices
	maxBatches = 16   // calls in one step
)

// An outbox holds notices until a step sends them. Those for one node keep their order.
type outbox struct {
	filled  loop.Signal
	dropped atomic.Int64

	mu     sync.Mutex
	order  []string // the addresses that have notices, the longest waiting first
	queued map[string][]notice
	total  int
}

type batch struct {
	addr    string
	notices []notice
}

func newOutbox() *outbox {
	return &outbox{filled: make(loop.Signal, 1), queued: map[string][]notice{}}
}

func (o *outbox) add(addr string, notices ...notice) {
	if len(notices) == 0 {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.total+len(notices) > maxQueued {
		o.dropped.Add(int64(len(notices)))
		return
	}
	if o.queued[addr] == nil {
		o.order = append(o.order, addr)
	}
	o.queued[addr] = append(o.queued[addr], notices...)
	o.total += len(notices)
	o.filled.Raise()
}

func (o *outbox) take() []batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	batches := make([]batch, min(len(o.order), maxBatches))
	for i := range batches {
		addr := o.order[0]
		all := o.queued[addr]
		n := min(len(all), maxNotices)
		batches[i], o.order, o.total = batch{addr, all[:n:n]}, o.order[1:], o.total-n
		if n < len(all) {
			o.queued[addr], o.order = all[n:], append(o.order, addr)
		} else {
			delete(o.queued, addr)
		}
	}
	return batches
}

// Work sends some of the notices that are queued, and reports whether there
// were any. With Config.Manual, call it after requests until it returns false.
func (c *Client) Work(ctx context.Context) bool {
	batches := c.outbox.take()
	if len(batches) == 0 {
		return false
	}
	c.cfg.Transport.Each(ctx, len(batches), func(ctx context.Context, i int) bool {
		b, err := batches[i], errAbsent
		if !c.absent.has(b.addr) {
			_, err = c.call(ctx, b.addr, &request{op: opNotify, notices: b.notices})
		}
		if err != nil {
			c.outbox.dropped.Add(int64(len(b.notices)))
		} else {
			c.counts.notices.Add(int64(len(b.notices)))
		}
		return false
	})
	return true
}
