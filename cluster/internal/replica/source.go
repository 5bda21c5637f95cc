package replica

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// A source is one peer that is being restored from.
type source struct {
	peer       *peers.Peer
	missedOnly bool

	keys    []string // listed, and lacking here
	listed  uint64
	ended   bool          // its listing
	movedAt time.Duration // when it last gave something
}

func (s *source) done() bool { return s.ended && len(s.keys) == 0 }

// list fetches the source's next keys. It returns false to try again later.
func (p *Parts) list(ctx context.Context, s *source, impatient bool) bool {
	v := p.Dir.View()
	req := protocol.List{Greeting: p.Caller.Greeting(), Digest: v.Digest, Skip: s.listed, Impatient: impatient, MissedOnly: s.missedOnly}
	reply, err := peers.Call(ctx, p.Caller, s.peer, req, p.bulkTimeout())
	if err != nil {
		return !s.peer.Usable()
	}
	if s.movedAt = p.Run.Now(); reply.Status == protocol.Busy {
		return false
	}
	s.listed, s.ended = s.listed+uint64(len(reply.Keys)), !reply.More || len(reply.Keys) == 0
	s.keys = slices.DeleteFunc(reply.Keys, func(key string) bool { return !v.Owns(p.Run.ID, key, p.Run.Copies) || p.Store.Has(ctx, key) })
	return true
}

// copySome copies the source's next few keys. Those that it did not answer for stay
// for another try, and then ok is false.
func (p *Parts) copySome(ctx context.Context, s *source) (objects, size int64, ok bool) {
	keys := s.keys[:min(Workers, len(s.keys))]
	var kept, bytes atomic.Int64
	failed := make([]bool, len(keys))
	p.Caller.Each(ctx, len(keys), func(ctx context.Context, i int) {
		ticket := p.Run.Now()
		reply, _ := peers.Call(ctx, p.Caller, s.peer, protocol.Get{Key: keys[i], Restore: true}, p.Run.Timeout)
		if reply.Status != protocol.Hit {
			failed[i] = reply.Status != protocol.Miss
			return
		}
		bytes.Add(p.Run.Size(keys[i], reply.Obj.Value))
		if !p.Store.Has(ctx, keys[i]) && p.Store.Keep(ctx, keys[i], reply.Held, ticket) {
			kept.Add(1)
		}
	})
	s.keys = s.keys[len(keys):]
	for i, key := range keys {
		if failed[i] {
			s.keys = append(s.keys, key)
		} else {
			s.movedAt = p.Run.Now()
		}
	}
	return kept.Load(), bytes.Load(), !slices.Contains(failed, true)
}
