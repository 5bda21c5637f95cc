// Package replica puts each object on all its owners. A [Sender] pushes what its node
// has just filled, or all that it holds when it leaves. A [Restorer] pulls what its
// node lacks, by the keys that another's [Lister] gives.
package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

// Workers is the number of copies under way to or from one peer.
const Workers = 8

// Parts are the other parts of the node, as this package needs them.
type Parts struct {
	Run     *run.Run
	Dir     *peers.Directory
	Caller  *peers.Caller
	Monitor *peers.Monitor
	Store   *local.Store
}

// bulkTimeout allows for a call that makes its receiver go through many keys.
func (p *Parts) bulkTimeout() time.Duration { return 5 * p.Run.Timeout }

// A Sender pushes copies to their other owners, and takes those that are pushed to it.
type Sender struct {
	Parts
	Sent atomic.Int64
}

// SendLog sends the change log.
func (s *Sender) SendLog(ctx context.Context) {
	changes, overflowed := s.Store.Changes.Take()
	if overflowed { // the other owners are told to find what they lack by restoring
		for _, p := range s.Dir.View().Peers {
			p.Owe()
		}
	}
	if len(changes) == 0 {
		return
	}
	keys := make([]string, len(changes))
	for i, c := range changes {
		keys[i] = c.Key
	}
	s.Store.Changes.Settle(changes, s.spread(ctx, keys, false))
}

// HandOver gives every object to the members that take over its key.
func (s *Sender) HandOver(ctx context.Context) error {
	keys := slices.Collect(s.Store.Keys())
	lost := 0
	for _, failed := range s.spread(ctx, keys, true) {
		if failed {
			lost++
		}
	}
	if lost > 0 {
		return errors.Join(fmt.Errorf("cluster: %d of %d objects were not handed over", lost, len(keys)), ctx.Err())
	}
	return nil
}

// spread copies keys to their other owners, and reports which did not get there.
// A node that is handing over does not count itself, and asks what is wanted.
func (s *Sender) spread(ctx context.Context, keys []string, handover bool) []bool {
	targets, shares := s.divide(keys, handover)
	failures := make([][]int, len(targets))
	s.Caller.Each(ctx, len(targets), func(ctx context.Context, t int) {
		for share := shares[targets[t]]; len(share) > 0; {
			var page protocol.Page
			size := 0
			for size < len(share) && page.Add(keys[share[size]]) {
				size++
			}
			failures[t] = append(failures[t], s.push(ctx, targets[t], keys, share[:size], handover)...)
			share = share[size:]
		}
	})
	failed := make([]bool, len(keys))
	for _, i := range slices.Concat(failures...) {
		failed[i] = true
	}
	return failed
}

// divide returns who is to get copies, and the indexes of each one's keys.
func (s *Sender) divide(keys []string, handover bool) (targets []*peers.Peer, shares map[*peers.Peer][]int) {
	v, self := s.Dir.View(), s.Dir.Self
	shares = map[*peers.Peer][]int{}
	var owners []string
	for i, key := range keys {
		needed := s.Run.Copies
		owners = v.Placer.AppendOwners(owners[:0], key, needed+peers.SpareOwners)
		for _, id := range owners {
			switch p := v.ByID[id]; {
			case needed == 0, p == nil, p == self && handover:
			case p == self:
				needed--
			case !p.Usable():
				p.Owe()
			default:
				if needed--; shares[p] == nil {
					targets = append(targets, p)
				}
				shares[p] = append(shares[p], i)
			}
		}
	}
	return targets, shares
}

// push copies some of keys to p, and returns the indexes of those that failed. The
// receiver gives a ticket first, so that it can tell how old a copy may be.
func (s *Sender) push(ctx context.Context, p *peers.Peer, keys []string, share []int, askFirst bool) (failed []int) {
	offer, timeout := protocol.Offer{}, s.Run.Timeout
	if askFirst {
		timeout = s.bulkTimeout()
		for _, i := range share {
			offer.Keys = append(offer.Keys, keys[i])
		}
	}
	if !p.Usable() {
		return share
	}
	offered, _ := peers.Call(ctx, s.Caller, p, offer, timeout)
	if offered.Status != protocol.OK {
		return share
	}
	if askFirst {
		var wanted []int
		for _, at := range offered.Wanted {
			if at < uint64(len(share)) {
				wanted = append(wanted, share[at])
			}
		}
		share = wanted
	}
	sent := make([]bool, len(share))
	s.Caller.Each(ctx, min(Workers, len(share)), func(ctx context.Context, worker int) {
		for at := worker; at < len(share) && p.Usable() && s.Run.Serving.Vouch(ctx); at += Workers {
			sent[at] = s.send(ctx, p, keys[share[at]], offered.Ticket)
		}
	})
	for at, i := range share {
		if !sent[at] {
			failed = append(failed, i)
		}
	}
	return failed
}

func (s *Sender) send(ctx context.Context, p *peers.Peer, key string, ticket protocol.Ticket) bool {
	h, ok := s.Store.LookupChange(ctx, key)
	if !ok {
		return true // there is nothing left to send
	}
	status, _ := peers.Call(ctx, s.Caller, p, protocol.Copy{Key: key, Held: h, Ticket: ticket}, s.Run.Timeout)
	if status == protocol.OK {
		s.Sent.Add(1)
	}
	return status == protocol.OK
}

// ServeOffer gives a ticket, and says which of the keys this node lacks.
func (s *Sender) ServeOffer(ctx context.Context, req protocol.Offer) protocol.Offered {
	if s.Run.Serving.Phase() != run.Running || !s.Run.Serving.Vouch(ctx) {
		return protocol.Offered{Status: protocol.Unavailable}
	}
	reply := protocol.Offered{Status: protocol.OK}
	for i, key := range req.Keys {
		if _, ok := s.Store.Lookup(ctx, key); !ok {
			reply.Wanted = append(reply.Wanted, uint64(i))
		}
	}
	reply.Ticket = protocol.Ticket{Life: s.Run.Life, At: s.Run.Now()}
	return reply
}

// ServeCopy stores a copy, unless this node has as new a one.
func (s *Sender) ServeCopy(ctx context.Context, req protocol.Copy) protocol.Kind {
	if h, ok := s.Store.Lookup(ctx, req.Key); ok && h.Obj.Version >= req.Obj.Version {
		return protocol.OK
	}
	if req.Ticket.Life != s.Run.Life || !s.Store.Keep(ctx, req.Key, req.Held, req.Ticket.At) {
		return protocol.Retry
	}
	return protocol.OK
}
