// Package striped counts events that many cores count at once.
package striped

import (
	"sync/atomic"
	"unsafe"
)

const stripeBits = 5

// A Counter is for events as cheap as a hit. One word that every core writes would cost more than
// the lookup, so goroutines spread over stripes of a cache line each.
type Counter struct {
	stripes [1 << stripeBits]struct {
		n atomic.Int64
		_ [56]byte
	}
}

// Inc adds one.
func (c *Counter) Inc() {
	// Goroutines have stacks of their own, so a local's address tells them apart for free.
	var local byte
	stack := uint64(uintptr(unsafe.Pointer(&local))) >> 11
	c.stripes[stack*0x9e3779b97f4a7c15>>(64-stripeBits)].n.Add(1)
}

// Sum returns the count.
func (c *Counter) Sum() (n int64) {
	for i := range c.stripes {
		n += c.stripes[i].n.Load()
	}
	return n
}
