package disk_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
)

const (
	floodDisk  = 64 << 20
	pageSize   = 60_000
	chunkSize  = 64 << 10
	diskChunks = floodDisk / chunkSize
)

// A floodRig is a disk of stubs, alone or beneath a memory.
type floodRig struct {
	*testing.T
	clock *vclock.Clock
	files *disk.Store
	top   coopcache.Store
}

func newFloodRig(t *testing.T, memory int64) *floodRig {
	r := &floodRig{T: t, clock: vclock.New(time.Unix(1e9, 0))}
	var err error
	r.files, err = disk.Open(disk.Config{MaxBytes: floodDisk, MaxMemoryBytes: 2 << 20, InMemory: true, Manual: true, Size: stubSize, Clock: r.clock})
	if r.top = r.files; err == nil && memory > 0 {
		r.top, err = store.NewMemory(store.Config{MaxBytes: memory, Size: stubSize, Tiers: []store.TierConfig{{Store: r.files, WriteThrough: true}}})
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.files.Close() })
	return r
}

// request reports whether a key hit, and puts it if not.
func (r *floodRig) request(key string, size uint64) bool {
	_, miss := r.top.Get(context.Background(), key)
	if miss != nil {
		if err := r.top.Put(context.Background(), key, coopcache.Object{Value: binary.BigEndian.AppendUint64(nil, size)}); err != nil {
			r.Fatal(err)
		}
	}
	return miss == nil
}

func page(set string, i int) string { return fmt.Sprintf("http://%s.example/%d", set, i) }

// chunk returns a key like httpcache's.
func chunk(body string, i int) string {
	return string(binary.BigEndian.AppendUint64([]byte("http://files.example/"+body+"\x00c\x0112345678"), uint64(i)))
}

// sweep requests a set of pages once, and returns the misses.
func (r *floodRig) sweep(set string, pages int) (misses int) {
	for i := range pages {
		if !r.request(page(set, i), pageSize) {
			misses++
		}
	}
	return misses
}

// download has clients share a body. It returns the first one's misses.
func (r *floodRig) download(name string, chunks, clients int) (misses int) {
	for i := range chunks {
		for client := range clients {
			if !r.request(chunk(name, i), chunkSize) && client == 0 {
				misses++
			}
		}
	}
	r.clock.Advance(time.Minute)
	return misses
}

func (r *floodRig) downloadAmongOtherWrites() {
	for i := range diskChunks * 12 {
		r.request(chunk("a", i), chunkSize)
		r.request(page("other", i), 500)
		if i%16 == 0 { // like the background writer, this cleans whatever was put last
			_ = r.files.Flush(r.Context())
		}
	}
}

func (r *floodRig) shareStallingDownload() {
	for i := range diskChunks * 4 {
		r.request(chunk("a", i), chunkSize)
		r.request(chunk("a", i), chunkSize)
		if i%100 == 0 {
			r.clock.Advance(10 * time.Second)
		}
	}
}

func TestFloodLeavesWhatWasReadOnDisk(t *testing.T) {
	floods := map[string]func(*floodRig){
		"a download of one and a half disks": func(r *floodRig) { r.download("a", diskChunks*3/2, 1) },
		"a download of twenty disks":         func(r *floodRig) { r.download("a", diskChunks*20, 1) },
		"a download that three share":        func(r *floodRig) { r.download("a", diskChunks*4, 3) },
		"a download made twice":              func(r *floodRig) { r.download("a", diskChunks*2, 1); r.download("a", diskChunks*2, 1) },
		"a download among other writes":      (*floodRig).downloadAmongOtherWrites,
		"a shared download that stalls":      (*floodRig).shareStallingDownload,
		"a crawl of six disks":               func(r *floodRig) { r.sweep("crawled", 6*floodDisk/pageSize) },
	}
	if testing.Short() {
		maps.DeleteFunc(floods, func(name string, _ func(*floodRig)) bool { return name != "a download of one and a half disks" })
	}
	for _, c := range []struct {
		name          string
		memory        int64
		pages, stride int // one page in stride is read again
	}{
		{"disk alone", 0, 500, 1},
		{"scattered among unread pages", 0, 1000, 3},
		{"thinly scattered", 0, 1000, 12},
		{"beneath a small memory", 6 << 20, 500, 1},
		{"hit only in memory", 32 << 20, 400, 1},
		{"hit only in a memory larger than the disk", 128 << 20, 500, 1},
	} {
		for name, flood := range floods {
			t.Run(c.name+"/"+name, func(t *testing.T) {
				r := newFloodRig(t, c.memory)
				r.sweep("earlier", 2*floodDisk/pageSize)
				r.sweep("site", c.pages)
				for range 2 {
					for i := 0; i < c.pages; i += c.stride {
						r.request(page("site", i), pageSize)
					}
				}
				flood(r)
				lost := 0
				for i := 0; i < c.pages; i += c.stride {
					if !r.files.Has(t.Context(), page("site", i)) {
						lost++
					}
				}
				if read := c.pages / c.stride; lost > read/20 {
					t.Errorf("%d of %d pages have left the disk", lost, read)
				}
			})
		}
	}
}

func TestNewWorkingSetDisplacesTheOld(t *testing.T) {
	const pages = floodDisk * 6 / 10 / pageSize
	renamed := 0
	for name, c := range map[string]struct {
		round  func(*floodRig) (misses int)
		rounds int
	}{
		"pages in a loop": {func(r *floodRig) int { return r.sweep("new", pages) }, 5},
		"one large file":  {func(r *floodRig) int { return r.download("new", diskChunks*6/10, 1) }, 5},
		"a large file with new keys whenever a part is lost": {func(r *floodRig) (misses int) {
			renamed++
			r.download(fmt.Sprint(renamed), diskChunks*6/10, 1)
			for i := range diskChunks * 6 / 10 {
				if !r.files.Has(t.Context(), chunk(fmt.Sprint(renamed), i)) {
					misses++
				}
			}
			return misses
		}, 20},
	} {
		r := newFloodRig(t, 0)
		for range 3 {
			r.sweep("old", pages)
		}
		rounds := 1
		for c.round(r) > 0 && rounds <= c.rounds {
			rounds++
		}
		if t.Logf("%s: all hit in round %d", name, rounds); rounds > c.rounds {
			t.Errorf("%s: still misses after %d rounds", name, c.rounds)
		}
	}
}
