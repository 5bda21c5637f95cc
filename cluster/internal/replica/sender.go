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

	"github.com/coopcache/coopcache"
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
	Missed  *Missed
}

// bulkTimeout allows for a call that makes its receiver go through many keys.
func (p *Parts) bulkTimeout() time.Duration { return 5 * p.Run.Timeout }

// A Sender pushes copies to their other owners, and takes those that are pushed to it.
type Sender struct {
	Parts
	Sent atomic.Int64

	// Once this node is stopping, these are the members that have refused its copies, as
	// those do that stop with it. Its jobs have ended by then, so this needs no lock.
	refused map[*peers.Peer]bool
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
	s.Missed.note(s.Dir.View(), keys)
}

// Drain says that the node is stopping, and that its jobs have ended.
func (s *Sender) Drain() { s.refused = map[*peers.Peer]bool{} }

// HandOver gives every object to the members that stay, a page of the store at a time.
func (s *Sender) HandOver(ctx context.Context) error {
	var cursor coopcache.Cursor
	listed, lost := 0, 0
	for more := true; more; more = cursor != "" {
		keys, next, err := s.Store.List(ctx, cursor)
		if err != nil {
			return fmt.Errorf("cluster: the handover ended after %d objects: %w", listed-lost, err)
		}
		cursor, listed = next, listed+len(keys)
		// Each failure shows another member to be sick or stopping, and so changes the owners.
		for tries := 0; len(keys) > 0 && tries < 3+len(s.refused) && ctx.Err() == nil; tries++ {
			failed, i := s.spread(ctx, keys, true), -1
			keys = slices.DeleteFunc(keys, func(string) bool { i++; return !failed[i] })
		}
		lost += len(keys)
	}
	if lost > 0 {
		return errors.Join(fmt.Errorf("cluster: %d of %d objects were not handed over", lost, listed), ctx.Err())
	}
	return nil
}

// spread copies keys to their other owners, and reports which did not get there.
// A node that is handing over does not count itself, and asks what is wanted.
func (s *Sender) spread(ctx context.Context, keys []string, handover bool) []bool {
	targets, shares := s.divide(keys, handover)
	failures, refusals := make([][]int, len(targets)), make([]bool, len(targets))
	s.Caller.Each(ctx, len(targets), func(ctx context.Context, t int) {
		for share := shares[targets[t]]; len(share) > 0; {
			var page protocol.Page
			size := 0
			for size < len(share) && page.Add(keys[share[size]]) {
				size++
			}
			failed, refused := s.push(ctx, targets[t], keys, share[:size], handover)
			failures[t], refusals[t], share = append(failures[t], failed...), refusals[t] || refused, share[size:]
		}
	})
	failed := make([]bool, len(keys))
	for t, p := range targets {
		for _, i := range failures[t] {
			failed[i] = true
		}
		if refusals[t] && s.refused != nil {
			s.refused[p] = true
		}
	}
	return failed
}

// divide returns who is to get copies, and the indexes of each one's keys.
func (s *Sender) divide(keys []string, handover bool) (targets []*peers.Peer, shares map[*peers.Peer][]int) {
	v, self := s.Dir.View(), s.Dir.Self
	shares = map[*peers.Peer][]int{}
	spare := peers.SpareOwners
	if s.refused != nil {
		for _, p := range v.Peers {
			if s.refused[p] || !p.Usable() {
				spare++
			}
		}
	}
	var owners []string
	for i, key := range keys {
		needed := s.Run.Copies
		owners = v.Placer.AppendOwners(owners[:0], key, needed+spare)
		for _, id := range owners {
			switch p := v.ByID[id]; {
			case needed == 0, p == nil, p == self && handover, s.refused[p]:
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
func (s *Sender) push(ctx context.Context, p *peers.Peer, keys []string, share []int, askFirst bool) (failed []int, refused bool) {
	offer, timeout := protocol.Offer{}, s.Run.Timeout
	if askFirst {
		timeout = s.bulkTimeout()
		for _, i := range share {
			offer.Keys = append(offer.Keys, keys[i])
		}
	}
	if !p.Usable() {
		return share, false
	}
	offered, _ := peers.Call(ctx, s.Caller, p, offer, timeout)
	if offered.Status != protocol.OK {
		return share, offered.Status == protocol.Unavailable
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
		for at := worker; at < len(share) && ctx.Err() == nil && p.Usable() && s.Run.Serving.Vouch(ctx); at += Workers {
			sent[at] = s.send(ctx, p, keys[share[at]], offered.Ticket)
		}
	})
	for at, i := range share {
		if !sent[at] {
			failed = append(failed, i)
		}
	}
	return failed, false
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
		if !s.Store.Has(ctx, key) {
			reply.Wanted = append(reply.Wanted, uint64(i))
		}
	}
	reply.Ticket = protocol.Ticket{Life: s.Run.Life, At: s.Run.Now()}
	return reply
}

// ServeCopy stores a copy, unless this node has as new a one.
func (s *Sender) ServeCopy(ctx context.Context, req protocol.Copy) protocol.Kind {
	if s.Run.Serving.Phase() != run.Running { // its own handover may have passed the key
		return protocol.Retry
	}
	if s.Store.Version(ctx, req.Key) >= max(req.Obj.Version, 1) {
		return protocol.OK
	}
	if req.Ticket.Life != s.Run.Life || !s.Store.Keep(ctx, req.Key, req.Held, req.Ticket.At) {
		return protocol.Retry
	}
	return protocol.OK
}
