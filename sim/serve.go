package sim

import (
	"context"
	"strconv"
)

// Serve is one cache, "proxy-1", that holds objects as package httpcache does, so
// that Config.MaxBytes is the -memory of the serve command. An object counts its
// key, 250 bytes of header, the store's bookkeeping and the allocator's rounding.
// A body over 128 KiB is cut into chunks that are evicted one by one. A request
// that finds only some of them is a miss, but the origin sends only the others.
//
// It takes no events, and Belady cannot be its policy. Its counter is "evictions".
type Serve struct{}

// Name returns "serve".
func (Serve) Name() string { return "serve" }

func (Serve) totalBytes(each int64, _ Summary) int64 { return each }

// build is reached only by a run that is not direct.
func (Serve) build(context.Context, *world) (topology, error) {
	return topology{}, configError("the scheme serve takes no events and no churn; want single for those")
}

// These follow packages store and httpcache. The command's
// TestAdvisedMemoryGivesServeThePredictedHitRate shows whether they still do.
const (
	bookkeeping = 176 + 32 // an entry, and what a stored key has beyond a logged one
	recordBytes = 250 + 70 // a response's header, and the fields that are parsed from it
	chunkBytes  = 64 << 10
	inlineBytes = 2 * chunkBytes
)

// onHeap is what a value of n bytes takes, with the allocator's rounding.
func onHeap(n int64) int64 {
	const page = 8 << 10
	if n <= 4*page {
		return n + n/16
	}
	return (n + page - 1) / page * page
}

// A servedCache is a directCache whose first places are the objects' records. The rest are parts of large bodies.
type servedCache struct {
	*directCache
	bodies  map[int]*servedBody // by object
	nowhere int                 // the place of the parts that no record leads to
}

type servedBody struct {
	first, parts int // its places
	fetches      int // each gives the parts new keys
}

func newServedCache(c *directCache) *servedCache {
	c.held = append(c.held, nil)
	return &servedCache{directCache: c, bodies: map[int]*servedBody{}, nowhere: len(c.held) - 1}
}

// body returns where an object's parts are. So that a request for a film costs no
// more than one for a picture, a part stands for as many chunks as leave it small beside the cache.
func (c *servedCache) body(object int, size int64) *servedBody {
	b := c.bodies[object]
	if b == nil {
		b = &servedBody{first: len(c.held)}
		if size/32 <= c.maxBytes { // or else it passes through, and no part lasts until its next request
			b.parts = int(min((size+chunkBytes-1)/chunkBytes, max(64*size/c.maxBytes, 8), 256))
		}
		c.bodies[object], c.held = b, append(c.held, make([]*directEntry, b.parts)...)
	}
	return b
}

func (c *servedCache) request(object int, key string, size int64) (hit bool, hitBytes int64, err error) {
	fixed := bookkeeping + int64(len(key)) + c.overhead
	if size <= inlineBytes {
		if hit = c.use(object); hit {
			return true, size, nil
		}
		return false, 0, c.insert(object, key, fixed+onHeap(recordBytes+size))
	}
	b := c.body(object, size)
	if hit = c.use(object); !hit {
		c.orphan(b)
		err = c.insert(object, key, fixed+onHeap(recordBytes))
	}
	for i := 0; i < b.parts && err == nil; i++ {
		part := size*int64(i+1)/int64(b.parts) - size*int64(i)/int64(b.parts)
		if c.use(b.first + i) {
			hitBytes += part
			continue
		}
		hit = false
		err = c.insert(b.first+i, key+"\x00"+strconv.Itoa(b.fetches)+"/"+strconv.Itoa(i), part+(part/chunkBytes+1)*fixed)
	}
	return hit && b.parts > 0, hitBytes, err
}

// orphan leaves a body's parts to be evicted: a new record does not lead to them.
func (c *servedCache) orphan(b *servedBody) {
	b.fetches++
	for i, e := range c.held[b.first:][:b.parts] {
		if e != nil {
			e.object, c.held[b.first+i] = c.nowhere, nil
		}
	}
}
