package hot

import "sync/atomic"

const shardBits = 8

// A table finds copies by the hash of their key. Writers hold the lock of [Copies].
// A reader needs none: it never finds a copy that was removed before it began, and
// it misses one only while that is being moved. The table is cut into shards so
// that growing moves a small part of it.
type table struct {
	shards [1 << shardBits]atomic.Pointer[shard]
	len    int
}

// A shard is chains of entries, at least twice as many as it has entries.
type shard struct {
	chains []atomic.Pointer[entry]
	len    int
}

func (t *table) shard(hash uint64) *atomic.Pointer[shard] { return &t.shards[hash>>(64-shardBits)] }

func (s *shard) chain(hash uint64) *atomic.Pointer[entry] {
	return &s.chains[hash&uint64(len(s.chains)-1)]
}

func (t *table) find(key string, hash uint64) *entry {
	s := t.shard(hash).Load()
	if s == nil {
		return nil
	}
	e := s.chain(hash).Load()
	for e != nil && (e.hash != hash || e.key != key) {
		e = e.next.Load()
	}
	return e
}

// insert takes an entry whose key is absent.
func (t *table) insert(e *entry) {
	s := t.shard(e.hash).Load()
	if s == nil || 2*s.len >= len(s.chains) {
		s = s.grown()
		t.shard(e.hash).Store(s)
	}
	s.link(e)
	t.len++
}

func (s *shard) link(e *entry) {
	chain := s.chain(e.hash)
	e.next.Store(chain.Load())
	chain.Store(e)
	s.len++
}

func (s *shard) grown() *shard {
	if s == nil {
		return &shard{chains: make([]atomic.Pointer[entry], 4)}
	}
	twice := &shard{chains: make([]atomic.Pointer[entry], 2*len(s.chains))}
	for i := range s.chains {
		for e := s.chains[i].Load(); e != nil; {
			next := e.next.Load()
			twice.link(e)
			e = next
		}
	}
	return twice
}

func (t *table) remove(e *entry) {
	s := t.shard(e.hash).Load()
	at := s.chain(e.hash)
	for at.Load() != e {
		at = &at.Load().next
	}
	at.Store(e.next.Load())
	s.len--
	t.len--
}

func (t *table) clear() {
	for i := range t.shards {
		t.shards[i].Store(nil)
	}
	t.len = 0
}
