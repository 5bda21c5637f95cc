package disk

// An entry is one object's row in the lookup table, and mirrors one slot of the
// index file. It takes 20 bytes.
//
// An entry is free, live or dead. A dead entry's object is gone, but its slot
// on disk may still point to it. It can be found by its hash until the erased
// slot is synced: that is how Delete knows whether an absent key needs a sync.
type entry struct {
	hashHigh, hashLow uint32 // halves, so that the entry needs no padding
	at                address
	bits              uint32 // the object's weight, and the flags below
}

const (
	flagTaken    = 1 << 31 // live or dead
	flagUsed     = 1 << 30 // requested since the cleaner last came by
	maxEntrySize = flagUsed - 1
)

func (e *entry) hash() uint64 { return uint64(e.hashHigh)<<32 | uint64(e.hashLow) }
func (e *entry) size() int64  { return int64(e.bits & maxEntrySize) }
func (e *entry) live() bool   { return e.at != nowhere }
func (e *entry) dead() bool   { return e.bits&flagTaken != 0 && !e.live() }

// entriesPerBlock is the step in which the table grows, so that it never copies itself.
const entriesPerBlock = 2048

// A lookupTable finds entries by hash. It holds no pointer for each object, so
// the garbage collector does not scan it.
type lookupTable struct {
	blocks   []*[entriesPerBlock]entry
	slots    int // the entries in use are below this
	taken    int
	nextFree uint32 // slot+1 of a free entry, whose hashLow leads on to the next

	// Each shard grows by itself, which keeps the pause short.
	shards [256]shard
}

// A shard is an open-addressed set of slots, stored as slot+1.
type shard struct {
	cells []uint32
	count int
}

func (t *lookupTable) entry(slot int) *entry {
	return &t.blocks[slot/entriesPerBlock][slot%entriesPerBlock]
}

func (t *lookupTable) shard(hash uint64) *shard { return &t.shards[hash>>56] }

func (s *shard) first(hashLow uint32) int { return int(uint64(hashLow) * uint64(len(s.cells)) >> 32) }

func (s *shard) next(i int) int {
	if i++; i == len(s.cells) {
		return 0
	}
	return i
}

// find returns the live or dead entry of a hash and its slot, or nil.
func (t *lookupTable) find(hash uint64) (*entry, int) {
	s := t.shard(hash)
	if s.count == 0 {
		return nil, 0
	}
	for i := s.first(uint32(hash)); s.cells[i] != 0; i = s.next(i) {
		slot := int(s.cells[i] - 1)
		if e := t.entry(slot); e.hash() == hash {
			return e, slot
		}
	}
	return nil, 0
}

// add gives a hash that has no entry a dead one.
func (t *lookupTable) add(hash uint64) (*entry, int) {
	slot := t.slots
	if t.nextFree != 0 {
		slot = int(t.nextFree - 1)
		t.nextFree = t.entry(slot).hashLow
	}
	return t.addAt(slot, hash), slot
}

// addAt is add for a given slot. Slots that it skips are lost until collectFree.
func (t *lookupTable) addAt(slot int, hash uint64) *entry {
	for slot >= len(t.blocks)*entriesPerBlock {
		t.blocks = append(t.blocks, new([entriesPerBlock]entry))
	}
	t.slots = max(t.slots, slot+1)
	t.taken++
	e := t.entry(slot)
	*e = entry{hashHigh: uint32(hash >> 32), hashLow: uint32(hash), bits: flagTaken}

	s := t.shard(hash)
	if s.count++; s.count*5 > len(s.cells)*4 {
		t.grow(s)
	}
	s.insert(uint32(slot+1), e.hashLow)
	return e
}

// grow adds a quarter, so a shard is 64 to 80% full: 5 to 6.25 bytes an entry.
func (t *lookupTable) grow(s *shard) {
	old := s.cells
	s.cells = make([]uint32, len(old)+len(old)/4+8)
	for _, cell := range old {
		if cell != 0 {
			s.insert(cell, t.entry(int(cell-1)).hashLow)
		}
	}
}

func (s *shard) insert(cell, hashLow uint32) {
	i := s.first(hashLow)
	for s.cells[i] != 0 {
		i = s.next(i)
	}
	s.cells[i] = cell
}

// free forgets a dead entry.
func (t *lookupTable) free(slot int) {
	e := t.entry(slot)
	s := t.shard(e.hash())
	hole := s.first(e.hashLow)
	for s.cells[hole] != uint32(slot+1) {
		hole = s.next(hole)
	}
	// Move back each later cell of the run whose search would cross the hole.
	n := len(s.cells)
	for i := s.next(hole); s.cells[i] != 0; i = s.next(i) {
		first := s.first(t.entry(int(s.cells[i] - 1)).hashLow)
		if (i-first+n)%n >= (i-hole+n)%n {
			s.cells[hole], hole = s.cells[i], i
		}
	}
	s.cells[hole] = 0
	s.count--
	t.taken--
	t.pushFree(slot)
}

func (t *lookupTable) pushFree(slot int) {
	*t.entry(slot) = entry{hashLow: t.nextFree}
	t.nextFree = uint32(slot + 1)
}

// collectFree makes the slots that addAt skipped available to add.
func (t *lookupTable) collectFree() {
	t.nextFree = 0
	for slot := t.slots - 1; slot >= 0; slot-- {
		if t.entry(slot).bits&flagTaken == 0 {
			t.pushFree(slot)
		}
	}
}
