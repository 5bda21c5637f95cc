// Package policy holds the eviction policies of package store, and the
// interface for writing your own.
//
// A [Policy] sees an [Entry] for each object: its key and size, never its
// value. [LRU], [FIFO], [CLOCK], [LFU], [SIEVE], [S3FIFO], [GDSF], [ARC] and
// [WTinyLFU] are each a [Factory], so a store takes them by name:
//
//	store.NewMemory(store.Config{Policy: policy.SIEVE})
//
// All are deterministic, and no call pauses to walk or copy a whole store. Hits
// take no lock under FIFO, CLOCK, SIEVE and S3FIFO.
// Package cachetest checks a policy of your own, and package sim measures it.
package policy
