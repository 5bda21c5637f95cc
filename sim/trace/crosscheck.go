package trace

import (
	"fmt"
	"math/bits"
	"strings"

	"github.com/zeebo/xxh3"
)

// The checks here compare requests with earlier ones. They need no names and no format,
// so they catch a misread in a layout that no one foresaw. Each takes bounded memory.

// A sizeCheck holds URLs to the rule that one object has one size. If a URL's size keeps
// changing, the key lacks something or the size is none. If the same path has the same
// size under many hosts, the key has too much.
type sizeCheck struct {
	byKey, byPath []lastSeen // by hash; a newcomer takes the slot

	repeats, resized int64 // requests for a key that is remembered, and those with another size
	resizedExample   string

	alike, unlike int64 // requests for a remembered path under another host, by whether the size is the same
	hosts         [2]string
}

type lastSeen struct {
	hash uint64
	size int64
	host string
}

// swap stores a request in its slot, and returns the one before it if that has the same name.
func swap(table *[]lastSeen, name string, now lastSeen) (before lastSeen, ok bool) {
	const slots = 1024
	if *table == nil {
		*table = make([]lastSeen, slots)
	}
	now.hash = xxh3.HashString(name)
	slot := &(*table)[now.hash%slots]
	before, *slot = *slot, now
	return before, before.hash == now.hash
}

// headerJitter is by how many bytes two answers may differ in the headers that many logs count.
const headerJitter = 32

// sameSize also allows for a page that changes a little.
func sameSize(a, b int64) bool { return max(a-b, b-a) <= headerJitter+max(a, b)/16 }

func (c *sizeCheck) add(rec *record, req *Request) {
	// A value or a block may be written anew, so only a web server's log is held to the rule.
	if req.Size == 0 || !rec.has(fieldSize) || !rec.has(fieldStatus) && !isURL(rec.text[fieldKey]) {
		return
	}
	if before, ok := swap(&c.byKey, req.Key, lastSeen{size: req.Size}); ok {
		if c.repeats++; !sameSize(before.size, req.Size) {
			if c.resized++; c.resized == 1 {
				c.resizedExample = fmt.Sprintf("%.80q has %d and %d bytes", req.Key, before.size, req.Size)
			}
		}
	}
	slash := strings.IndexByte(req.Key, '/')
	if !rec.has(fieldHost) || rec.from[fieldHost].given || slash <= 0 {
		return
	}
	host := req.Key[:slash]
	switch before, ok := swap(&c.byPath, req.Key[slash:], lastSeen{size: req.Size, host: host}); {
	case !ok || before.host == host:
	case sameSize(before.size, req.Size):
		c.alike, c.hosts = c.alike+1, [2]string{before.host, host}
	default:
		c.unlike++
	}
}

func (c *sizeCheck) warnings() (list []string) {
	const few = 50
	if c.resized >= few && 4*c.resized > c.repeats {
		list = append(list, fmt.Sprintf("%s of the repeated requests change size (%s): unless the answers themselves vary, the key lacks the host or the query, "+
			"or something else was taken for the size; to correct that, %s or %s", percent(c.resized, c.repeats), c.resizedExample, adviceColumns, adviceLogFormat))
	}
	if c.alike >= few && 10*c.alike > c.repeats && c.alike > 3*c.unlike {
		list = append(list, fmt.Sprintf("hosts such as %.60q and %.60q give the same sizes for the same paths, and each one's objects were counted apart; "+
			"if they are machines that serve one site, %s, as in host=-", c.hosts[0], c.hosts[1], adviceColumns))
	}
	return list
}

// An overlapCheck finds requests that are read twice, as from exports whose periods
// overlap. It remembers a sample of the runs of 16 requests, by a hash that includes their times.
type overlapCheck struct {
	run               uint64 // each request shifts it by four bits
	lastKey           uint64
	lastTime          int64
	newKeys, newTimes uint16 // which of the run's requests differ from the one before

	files map[uint64]string // where each run of the sample was
	zeros int               // that the hash of a run in the sample ends with
	found bool
	where [2]string
}

func (c *overlapCheck) add(req *Request, file string) {
	const mostRuns, odd = 4096, 0x9e3779b97f4a7c15
	key, at := xxh3.HashString(req.Key), req.Time.UnixMicro()
	c.run = c.run<<4 ^ xxh3.HashStringSeed(req.Client, key+uint64(at)*odd)
	c.newKeys, c.newTimes = shiftIn(c.newKeys, key != c.lastKey), shiftIn(c.newTimes, at != c.lastTime)
	c.lastKey, c.lastTime = key, at

	// A flood within one second, or the health checks of two servers, can be alike by right.
	hash := bits.Reverse64(c.run * odd)
	if c.found || bits.TrailingZeros64(hash) < c.zeros || c.newTimes<<1 == 0 || bits.OnesCount16(c.newKeys) < 8 {
		return
	}
	if first, ok := c.files[hash]; ok {
		c.found, c.where, c.files = true, [2]string{first, file}, nil
		return
	}
	if c.files == nil {
		c.files = map[uint64]string{}
	}
	if c.files[hash] = file; len(c.files) > mostRuns {
		c.zeros++
		for old := range c.files {
			if bits.TrailingZeros64(old) < c.zeros {
				delete(c.files, old)
			}
		}
	}
}

func shiftIn(flags uint16, flag bool) uint16 {
	if flag {
		return flags<<1 | 1
	}
	return flags << 1
}

func (c *overlapCheck) warnings() []string {
	switch {
	case !c.found:
		return nil
	case c.where[0] == c.where[1]:
		return []string{"some requests seem to stand twice in the log, at the same times; both were replayed, so hit rates are too high"}
	}
	return []string{fmt.Sprintf("%q seems to repeat some requests of %q; both were replayed, so hit rates are too high", c.where[1], c.where[0])}
}
