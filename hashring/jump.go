package hashring

import (
	"cmp"
	"fmt"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placing"
	jump "github.com/dgryski/go-jump"
	"github.com/zeebo/xxh3"
)

// jumpTries is how often a key jumps before the remaining members are ranked outright.
const jumpTries = 32

// A Jump is Lamping and Veach's jump consistent hash of a key's xxh3.
//
// The order of the list matters: a member is known by its index, not its ID. Add
// and remove members only at the end. To lose one in the middle, mark it Down;
// its keys then jump again and spread evenly over the others, and no other key moves.
type Jump struct {
	members []coopcache.Member
	up      int
}

// NewJump returns a jump hash over at most 65,536 members, whose weights must be
// equal. Its errors wrap [coopcache.ErrConfig].
func NewJump(members []coopcache.Member) (*Jump, error) {
	members, err := placing.Listed(members)
	if err != nil {
		return nil, err
	}
	j := &Jump{members: members}
	for _, m := range members {
		if first := members[0]; m.Weight != first.Weight {
			return nil, fmt.Errorf("%w: member %q has weight %v and %q has %v; jump hash needs equal weights",
				coopcache.ErrConfig, m.ID, m.Weight, first.ID, first.Weight)
		}
		if !m.Down {
			j.up++
		}
	}
	return j, nil
}

// Owner returns the ID of the member that owns key, or "" when none is up.
func (j *Jump) Owner(key string) string {
	if j.up == 0 {
		return ""
	}
	if m := &j.members[jump.Hash(xxh3.HashString(key), len(j.members))]; !m.Down {
		return m.ID
	}
	var buf [1]string
	return j.AppendOwners(buf[:0], key, 1)[0]
}

// AppendOwners appends the IDs of up to n members, best first. Each is the one
// that would own key if those before it were down.
func (j *Jump) AppendOwners(dst []string, key string, n int) []string {
	n = min(n, j.up)
	hash := xxh3.HashString(key)
	stream := placing.Stream(hash)
	var seen placing.Set
	for try := 0; try < jumpTries && n > 0; try++ {
		if i := jump.Hash(hash, len(j.members)); !j.members[i].Down && seen.Add(uint16(i)) {
			dst = append(dst, j.members[i].ID)
			n--
		}
		hash = stream.Next()
	}
	if n <= 0 {
		return dst
	}
	var buf [placing.Few]uint64
	best := buf[:0]
	for i := range j.members {
		rank := stream.Next()<<16 | uint64(i)
		if !j.members[i].Down && seen.Add(uint16(i)) {
			best = placing.KeepBest(best, n, rank, cmp.Less)
		}
	}
	for _, rank := range best {
		dst = append(dst, j.members[uint16(rank)].ID)
	}
	return dst
}
