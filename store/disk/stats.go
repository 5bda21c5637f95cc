package disk

import "sync/atomic"

// Stats holds a store's counters since Open, and its present sizes.
type Stats struct {
	MemoryHits int64 `json:"memory_hits"`
	DiskHits   int64 `json:"disk_hits"`
	Misses     int64 `json:"misses"`
	Puts       int64 `json:"puts"`
	Deletes    int64 `json:"deletes"`

	Reads        int64 `json:"reads"` // clusters read for Get and GetCluster
	ReadBytes    int64 `json:"read_bytes"`
	Prefetched   int64 `json:"prefetched"`    // objects that came along with those reads
	PrefetchHits int64 `json:"prefetch_hits"` // those of them that were then requested
	CleanerReads int64 `json:"cleaner_reads"` // clusters read to be copied
	Writes       int64 `json:"writes"`        // clusters written, for any reason
	WriteBytes   int64 `json:"write_bytes"`
	Syncs        int64 `json:"syncs"`

	Evictions   int64 `json:"evictions"`    // objects that the cleaner did not keep
	Dropped     int64 `json:"dropped"`      // objects that left memory and could not be written
	Damaged     int64 `json:"damaged"`      // reads and slots that failed or had a wrong checksum
	WriteErrors int64 `json:"write_errors"` // failures to write, sync, create or remove

	Objects     int64 `json:"objects" metric:"gauge"`      // on disk or in memory
	Bytes       int64 `json:"bytes" metric:"gauge"`        // what counts against MaxBytes
	MemoryBytes int64 `json:"memory_bytes" metric:"gauge"` // what counts against MaxMemoryBytes
}

type counters struct {
	memoryHits, diskHits, misses, puts, deletes atomic.Int64
	reads, readBytes, prefetched, prefetchHits  atomic.Int64
	cleanerReads, writes, writeBytes, syncs     atomic.Int64
	evictions, dropped, damaged, writeErrors    atomic.Int64
}

// Stats returns the store's counters.
func (s *Store) Stats() Stats {
	c := &s.stats
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{
		MemoryHits:   c.memoryHits.Load(),
		DiskHits:     c.diskHits.Load(),
		Misses:       c.misses.Load(),
		Puts:         c.puts.Load(),
		Deletes:      c.deletes.Load(),
		Reads:        c.reads.Load(),
		ReadBytes:    c.readBytes.Load(),
		Prefetched:   c.prefetched.Load(),
		PrefetchHits: c.prefetchHits.Load(),
		CleanerReads: c.cleanerReads.Load(),
		Writes:       c.writes.Load(),
		WriteBytes:   c.writeBytes.Load(),
		Syncs:        c.syncs.Load(),
		Evictions:    c.evictions.Load(),
		Dropped:      c.dropped.Load(),
		Damaged:      c.damaged.Load(),
		WriteErrors:  c.writeErrors.Load(),
		Objects:      s.index.objects + int64(s.buffer.unwritten.len),
		Bytes:        s.diskBytes(0),
		MemoryBytes:  s.buffer.size() + s.queue.size,
	}
}
