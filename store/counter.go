package store

import (
	"sync/atomic"
	"unsafe"
)

const counterStripeBits = 5

// A counter counts hits. One word that every core writes would cost more than
// the lookup, so goroutines spread over stripes of a cache line each.
type counter struct {
	stripes [1 << counterStripeBits]struct {
		n atomic.Int64
		_ [56]byte
	}
}

func (c *counter) inc() {
	// Goroutines have stacks of their own, so a local's address tells them apart for free.
	var local byte
	stack := uint64(uintptr(unsafe.Pointer(&local))) >> 11
	c.stripes[stack*0x9e3779b97f4a7c15>>(64-counterStripeBits)].n.Add(1)
}

func (c *counter) sum() (n int64) {
	for i := range c.stripes {
		n += c.stripes[i].n.Load()
	}
	return n
}
