package cluster

import (
	"cmp"
	"math/rand/v2"
	"sync/atomic"

	"github.com/zeebo/xxh3"
)

// An idSource names a node's run, its writes and its leases. It counts up from a
// random place, so that no two nodes, and no two runs of one, share a name.
type idSource struct{ last atomic.Uint64 }

func newIDSource(cfg *Config) *idSource {
	s := new(idSource)
	s.last.Store(xxh3.HashStringSeed(cfg.ID, cmp.Or(cfg.Seed, rand.Uint64())))
	return s
}

// next sets the top bit, so that no name is zero and all are equally long on the wire.
func (s *idSource) next() uint64 { return s.last.Add(1) | 1<<63 }
