package sim

import (
	"hash/maphash"
	"strings"

	"github.com/coopcache/coopcache/internal/paged"
	"github.com/coopcache/coopcache/sim/trace"
)

const (
	maxObjects   = 1 << 31
	maxBlockSize = 1 << 16 // holds any key
)

// An objectTable has each object's key and stub, by its number. Its only pointers
// are to large blocks, so it costs the collector nothing.
type objectTable struct {
	rows     paged.Array[objectRow]
	blocks   []string // keys, end to end
	keyBytes int64
}

type objectRow struct {
	block         uint32
	start, length uint16
	stub          [stubSize]byte
}

func (t *objectTable) len() int { return t.rows.Len() }

func (t *objectTable) keyOf(r *objectRow) string { return t.blocks[r.block][r.start:][:r.length] }

func (t *objectTable) key(object int) string  { return t.keyOf(t.rows.At(object)) }
func (t *objectTable) stub(object int) []byte { return t.rows.At(object).stub[:] }
func (t *objectTable) size(object int) int64  { return stubbedSize(t.stub(object)) }

// An objectIndex fills a table, and numbers objects from 0 in order of appearance.
type objectIndex struct {
	table *objectTable
	block strings.Builder // the table's last

	// slots is probed linearly, and is at most half full. A slot holds 32 bits of a
	// key's hash above its number plus one, so growing reads no key.
	slots []uint64
	seed  maphash.Seed

	touched byte // keeps the compiler from dropping reads that only fill the processor's cache
}

func newObjectIndex(table *objectTable) *objectIndex {
	return &objectIndex{table: table, slots: make([]uint64, 16), seed: maphash.MakeSeed()}
}

// number puts the number of each request's object in objects.
//
// In a large table a look-up waits for main memory three times in a row: for the
// slot, the row and the key. So each of those is first read for the whole batch,
// in a loop whose reads the processor can overlap.
func (x *objectIndex) number(batch []trace.Request, objects []int) {
	var hashes, slots [batchSize]uint64
	var rows [batchSize]objectRow
	for i := range batch {
		hashes[i] = maphash.String(x.seed, batch[i].Key) >> 32
	}
	mask := uint64(len(x.slots) - 1)
	for i := range batch {
		slots[i] = x.slots[hashes[i]&mask]
	}
	for i := range batch {
		for at := hashes[i] + 1; slots[i] != 0 && slots[i]>>32 != hashes[i]; at++ {
			slots[i] = x.slots[at&mask]
		}
	}
	for i, slot := range slots[:len(batch)] {
		if slot != 0 {
			rows[i] = *x.table.rows.At(int(uint32(slot) - 1))
		}
	}
	for _, row := range rows[:len(batch)] {
		if row.length > 0 {
			block := x.table.blocks[row.block]
			x.touched += block[row.start] + block[row.start+row.length-1]
		}
	}
	for i := range batch {
		if slots[i] != 0 && x.table.keyOf(&rows[i]) == batch[i].Key {
			objects[i] = int(uint32(slots[i]) - 1)
		} else {
			objects[i] = x.find(&batch[i], hashes[i])
		}
	}
}

func (x *objectIndex) find(req *trace.Request, hash uint64) (object int) {
	mask := uint64(len(x.slots) - 1)
	i := hash & mask
	for ; x.slots[i] != 0; i = (i + 1) & mask {
		if object = int(uint32(x.slots[i]) - 1); x.slots[i]>>32 == hash && x.table.key(object) == req.Key {
			return object
		}
	}
	object = x.table.len()
	x.add(object, req.Key, req.Size)
	x.slots[i] = hash<<32 | uint64(object+1)
	if 2*x.table.len() > len(x.slots) {
		x.grow()
	}
	return object
}

// add keeps a copy of key, and not the line that it may be part of.
func (x *objectIndex) add(object int, key string, size int64) {
	t := x.table
	if object == 0 || x.block.Len()+len(key) >= maxBlockSize {
		x.block.Reset()
		if object > 0 { // the first block grows as it is filled
			x.block.Grow(maxBlockSize)
		}
		t.blocks = append(t.blocks, "")
	}
	t.rows.Push(objectRow{uint32(len(t.blocks) - 1), uint16(x.block.Len()), uint16(len(key)), newStub(object, size)})
	x.block.WriteString(key)
	t.blocks[len(t.blocks)-1] = x.block.String()
	t.keyBytes += int64(len(key))
}

func (x *objectIndex) grow() {
	old := x.slots
	x.slots = make([]uint64, 2*len(old))
	mask := uint64(len(x.slots) - 1)
	for _, slot := range old {
		if slot == 0 {
			continue
		}
		i := slot >> 32 & mask
		for x.slots[i] != 0 {
			i = (i + 1) & mask
		}
		x.slots[i] = slot
	}
}
