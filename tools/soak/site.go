//go:build linux

package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"
)

// A class is a run of objects, which are named /0, /1 and so on through all the classes.
type class struct {
	share        int // of requests, in thousandths
	objects      int
	bytes        int
	cacheControl string
}

const (
	lasting = "max-age=3600"

	// The first objects change, and are purged: singly, or by one of the tags.
	changingObjects = 210
	tags            = 20

	padBytes = 4 << 20
)

var classes = []class{
	{100, 200, 4 << 10, lasting},     // purged
	{5, 10, 200 << 10, lasting},      // purged, in chunks
	{550, 500, 4 << 10, lasting},     // hot
	{150, 20_000, 8 << 10, lasting},  // more than the memory and disks hold
	{15, 100, 300 << 10, lasting},    // in chunks, some of which are evicted
	{100, 300, 4 << 10, "max-age=1"}, // revalidated
	{50, 100, 4 << 10, "max-age=1, stale-while-revalidate=5"},
	{30, 100, 1 << 10, "no-store"},
}

func classOf(object int) (c class, ok bool) {
	for _, c := range classes {
		if object >= 0 && object < c.objects {
			return c, true
		}
		object -= c.objects
	}
	return class{}, false
}

// pickObject draws as load.lua does.
func pickObject() int {
	draw, first := rand.IntN(1000), 0
	for _, c := range classes {
		if draw -= c.share; draw < 0 {
			return first + rand.IntN(c.objects)
		}
		first += c.objects
	}
	return 0
}

// A site is the origin. Each body is a slice of one random pad, so wrk's script
// can check it from the header, and no chunk can pass for another.
type site struct {
	pad      []byte
	versions [changingObjects]struct{ current, purged atomic.Int64 }
}

func newSite() *site {
	s := &site{pad: make([]byte, padBytes)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(s.pad) // never fails
	return s
}

func (s *site) body(object int, version int64) (offset int, body []byte) {
	c, _ := classOf(object)
	offset = rand.New(rand.NewPCG(uint64(object), uint64(version))).IntN(padBytes - c.bytes)
	return offset, s.pad[offset : offset+c.bytes]
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	object, err := strconv.Atoi(r.URL.Path[1:])
	c, ok := classOf(object)
	if err != nil || !ok {
		http.NotFound(w, r)
		return
	}
	h, version := w.Header(), int64(0)
	if object < changingObjects {
		version = s.versions[object].current.Load()
		h.Set("Surrogate-Key", tagOf(object))
	}
	offset, body := s.body(object, version)
	h.Set("Cache-Control", c.cacheControl)
	h.Set("Content-Type", "application/octet-stream")
	h.Set("Etag", fmt.Sprintf(`"%d-%d"`, object, version))
	h.Set("Soak-Version", strconv.FormatInt(version, 10))
	h.Set("Soak-Slice", fmt.Sprint(offset, len(body)))
	if object%2 == 1 && r.Header["Range"] == nil && r.Header["If-None-Match"] == nil {
		_, _ = w.Write(body) // with no length, so in the chunked coding
		return
	}
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
}

func tagOf(object int) string { return "tag" + strconv.Itoa(object%tags) }

// oldest returns the least version that a request which begins now may get.
func (s *site) oldest(object int) int64 {
	if object >= changingObjects {
		return 0
	}
	return s.versions[object].purged.Load()
}

// check judges a whole response to a request for object.
func (s *site) check(object int, oldest int64, resp *http.Response, body []byte) error {
	version, err := strconv.ParseInt(resp.Header.Get("Soak-Version"), 10, 64)
	_, want := s.body(object, version)
	switch {
	case resp.StatusCode != http.StatusOK:
		err = fmt.Errorf("status %d", resp.StatusCode)
	case err != nil || !bytes.Equal(body, want):
		err = fmt.Errorf("a wrong body of %d bytes", len(body))
	case version < oldest:
		err = fmt.Errorf("version %d after the purge for version %d", version, oldest)
	default:
		return nil
	}
	return fmt.Errorf("/%d: %w (%s)", object, err, resp.Header.Get("Cache-Status"))
}
