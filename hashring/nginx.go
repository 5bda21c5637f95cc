package hashring

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strings"
	"unsafe"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placing"
)

const nginxPointsPerWeight = 160

// An Nginx is the ring of an nginx upstream with "hash KEY consistent".
//
// A member's ID is the address in its server directive, as written there, and
// its weight is that directive's. The order of the list matters as it does to
// nginx: of two points that collide, the member listed first keeps its own.
type Nginx struct {
	arcs   arcTable
	ids    []string
	points []point // of the members that are up, sorted
	up     int
}

// NewNginx returns nginx's ring of members. Weights must be whole numbers, and
// each unit of weight takes 160 of [MaxPoints]. Its errors wrap [coopcache.ErrConfig].
func NewNginx(members []coopcache.Member) (*Nginx, error) {
	members, err := placing.Listed(members)
	if err != nil {
		return nil, err
	}
	total := 0.0
	for _, m := range members {
		if m.Weight != math.Trunc(m.Weight) {
			return nil, fmt.Errorf("%w: member %q has weight %v; nginx takes whole numbers", coopcache.ErrConfig, m.ID, m.Weight)
		}
		if total += m.Weight; total > MaxPoints/nginxPointsPerWeight {
			return nil, fmt.Errorf("%w: member %q brings the total weight to %v; want at most %d for nginx's ring",
				coopcache.ErrConfig, m.ID, total, MaxPoints/nginxPointsPerWeight)
		}
	}
	r := &Nginx{points: make([]point, 0, int(total)*nginxPointsPerWeight)}
	for i, m := range members {
		r.ids = append(r.ids, m.ID)
		r.points = appendNginxPoints(r.points, m, i)
		if !m.Down {
			r.up++
		}
	}
	slices.Sort(r.points)
	// A member that is down still wins its collisions.
	r.points = slices.CompactFunc(r.points, func(a, b point) bool { return a.pos() == b.pos() })
	r.points = slices.DeleteFunc(r.points, func(p point) bool { return members[p.member()].Down })
	var arcs []point
	for _, p := range r.points {
		arcs = appendArc(arcs, p)
	}
	if len(arcs) > 0 {
		r.arcs = newArcTable(arcs, len(members))
	}
	return r, nil
}

func appendNginxPoints(points []point, m coopcache.Member, index int) []point {
	host, port := splitServer(m.ID)
	base := crc32.ChecksumIEEE([]byte(host + "\x00" + port))
	var previous [4]byte
	for range int(m.Weight) * nginxPointsPerWeight {
		pos := crc32.Update(base, crc32.IEEETable, previous[:])
		binary.LittleEndian.PutUint32(previous[:], pos)
		points = append(points, makePoint(pos, index))
	}
	return points
}

// splitServer returns the host text and the port text of a server directive's address.
func splitServer(addr string) (host, port string) {
	const unix = "unix:"
	if len(addr) >= len(unix) && strings.EqualFold(addr[:len(unix)], unix) {
		return addr[len(unix):], ""
	}
	if host, ok := strings.CutSuffix(strings.TrimRight(addr, "0123456789"), ":"); ok {
		return host, addr[len(host)+1:]
	}
	return addr, ""
}

// nginxPosition reads key in place: a conversion to []byte would escape and allocate.
func nginxPosition(key string) uint32 {
	return crc32.ChecksumIEEE(unsafe.Slice(unsafe.StringData(key), len(key)))
}

// Owner returns the ID of the member that owns key, or "" when none is up.
func (r *Nginx) Owner(key string) string {
	if len(r.points) == 0 {
		return ""
	}
	return r.ids[r.arcs.owner(nginxPosition(key))]
}

// AppendOwners appends the IDs of up to n members, in the order that they follow key on the ring.
func (r *Nginx) AppendOwners(dst []string, key string, n int) []string {
	n = min(n, r.up)
	start, _ := slices.BinarySearch(r.points, makePoint(nginxPosition(key), 0))
	var seen placing.Set
	for i := 0; i < len(r.points) && n > 0; i++ {
		if m := r.points[(start+i)%len(r.points)].member(); seen.Add(m) {
			dst = append(dst, r.ids[m])
			n--
		}
	}
	return dst
}
