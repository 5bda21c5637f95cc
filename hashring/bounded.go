package hashring

import (
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placing"
)

// DefaultBound lets a member carry a quarter more than its share.
const DefaultBound = 1.25

// A Bounded is consistent hashing with bounded loads (Mirrokni, Thorup and
// Zadimoghaddam). A member's load is the number of its acquisitions that have not
// been released. A key goes to the first of its owners whose load is under
//
//	bound * (total load + 1) * weight / total weight
//
// It is safe for concurrent use. Because its answers change with the load it is
// not itself a [coopcache.Placer]; [Bounded.Snapshot] returns one.
type Bounded struct {
	bound float64

	mu     sync.Mutex
	placer coopcache.Placer
	up     []string           // heaviest first
	shares map[string]float64 // of the members that are up
	loads  map[string]int64   // no entry is zero
	total  int64
	owners []string // scratch
}

// NewBounded bounds the loads of placer, which must have been built from members.
// The bound is at least 1, or 0 for [DefaultBound]. Its errors wrap [coopcache.ErrConfig].
func NewBounded(placer coopcache.Placer, members []coopcache.Member, bound float64) (*Bounded, error) {
	if bound == 0 {
		bound = DefaultBound
	}
	if bound < 1 || math.IsNaN(bound) || math.IsInf(bound, 0) {
		return nil, fmt.Errorf("%w: bound %v; want a finite number of at least 1, or 0 for %v", coopcache.ErrConfig, bound, DefaultBound)
	}
	b := &Bounded{bound: bound, loads: map[string]int64{}}
	if err := b.SetMembers(placer, members); err != nil {
		return nil, err
	}
	return b, nil
}

// SetMembers replaces the placer and its members. Loads carry over, and an
// acquisition of a member that has left is released as usual.
func (b *Bounded) SetMembers(placer coopcache.Placer, members []coopcache.Member) error {
	if placer == nil {
		return fmt.Errorf("%w: nil placer; want the one built from the members", coopcache.ErrConfig)
	}
	ranked, err := placing.Ranked(members)
	if err != nil {
		return err
	}
	total := 0.0
	for _, m := range ranked {
		total += m.Weight
	}
	up, shares := make([]string, len(ranked)), make(map[string]float64, len(ranked))
	for i, m := range ranked {
		up[i], shares[m.ID] = m.ID, m.Weight/total
	}
	for _, id := range placer.AppendOwners(nil, "", len(members)+1) {
		if shares[id] == 0 {
			return fmt.Errorf("%w: the placer names %q, which is not among the members that are up", coopcache.ErrConfig, id)
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.placer, b.up, b.shares = placer, up, shares
	return nil
}

// Acquire chooses a member for key and adds one to its load. It returns "" when
// none is up. Pass the result to Release when the work is done.
func (b *Bounded) Acquire(key string) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	id := b.choose(key)
	if id != "" {
		b.loads[id]++
		b.total++
	}
	return id
}

func (b *Bounded) choose(key string) string {
	id := b.placer.Owner(key)
	if id == "" || b.hasRoom(id) {
		return id
	}
	// Ranking every member is slow, and the next few nearly always have room.
	for n := 4; ; n *= 4 {
		b.owners = b.placer.AppendOwners(b.owners[:0], key, n)
		if i := slices.IndexFunc(b.owners, b.hasRoom); i >= 0 {
			return b.owners[i]
		}
		if n >= len(b.up) {
			break
		}
	}
	// Some placers name only a few owners for a key.
	if i := slices.IndexFunc(b.up, b.hasRoom); i >= 0 {
		return b.up[i]
	}
	return id
}

func (b *Bounded) hasRoom(id string) bool {
	return float64(b.loads[id]) < b.bound*float64(b.total+1)*b.shares[id]
}

// Release takes one from the load of a member. It ignores a member that has no load.
func (b *Bounded) Release(id string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch b.loads[id] {
	case 0:
		return
	case 1:
		delete(b.loads, id)
	default:
		b.loads[id]--
	}
	b.total--
}

// Load returns the number of acquisitions of a member that have not been released.
func (b *Bounded) Load(id string) int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.loads[id]
}

// Snapshot returns the placement under the present loads: the underlying
// placer's, with the members that are full moved to the end.
func (b *Bounded) Snapshot() coopcache.Placer {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := &snapshot{placer: b.placer, full: map[string]int{}}
	for _, id := range b.up {
		if !b.hasRoom(id) {
			s.full[id] = 1
		}
	}
	return s
}

type snapshot struct {
	placer coopcache.Placer
	full   map[string]int // 1 for a member that is full
}

func (s *snapshot) Owner(key string) string {
	if id := s.placer.Owner(key); s.full[id] == 0 {
		return id
	}
	return s.AppendOwners(nil, key, 1)[0]
}

func (s *snapshot) AppendOwners(dst []string, key string, n int) []string {
	if n <= 0 {
		return dst
	}
	start := len(dst)
	dst = s.placer.AppendOwners(dst, key, min(n, placing.MaxMembers)+len(s.full))
	slices.SortStableFunc(dst[start:], func(a, b string) int { return s.full[a] - s.full[b] })
	return dst[:start+min(n, len(dst)-start)]
}
