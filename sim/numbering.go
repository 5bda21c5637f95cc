package sim

import (
	"hash/maphash"
	"strings"
)

const (
	maxNames  = 1 << 31
	nameBlock = 64 << 10
)

// A numbering gives each distinct name a number, from 0 in order of appearance.
// Beside a map it takes half of the memory, and allocates nothing for a name.
type numbering struct {
	names []string // by number
	bytes int64    // of the names

	// slots is probed linearly, and is at most half full. A slot holds 32 bits of a
	// name's hash above its number plus one, so growing reads no name.
	slots []uint64
	seed  maphash.Seed
	block strings.Builder // the newest names are cut from it
}

func newNumbering() *numbering {
	return &numbering{slots: make([]uint64, 16), seed: maphash.MakeSeed()}
}

// number keeps a copy of a new name, and not the line that it may be part of.
func (n *numbering) number(name string) (number int, added bool) {
	hash, mask := maphash.String(n.seed, name)>>32, uint64(len(n.slots)-1)
	i := hash & mask
	for ; n.slots[i] != 0; i = (i + 1) & mask {
		if slot := n.slots[i]; slot>>32 == hash && n.names[uint32(slot)-1] == name {
			return int(uint32(slot) - 1), false
		}
	}
	n.names = append(n.names, n.keep(name))
	n.slots[i] = hash<<32 | uint64(len(n.names))
	if 2*len(n.names) > len(n.slots) {
		n.grow()
	}
	return len(n.names) - 1, true
}

func (n *numbering) keep(name string) string {
	if n.block.Cap()-n.block.Len() < len(name) {
		n.block.Reset()
		n.block.Grow(max(len(name), int(min(n.bytes, nameBlock))))
	}
	n.block.WriteString(name)
	n.bytes += int64(len(name))
	return n.block.String()[n.block.Len()-len(name):]
}

func (n *numbering) grow() {
	old := n.slots
	n.slots = make([]uint64, 2*len(old))
	mask := uint64(len(n.slots) - 1)
	for _, slot := range old {
		if slot == 0 {
			continue
		}
		i := slot >> 32 & mask
		for n.slots[i] != 0 {
			i = (i + 1) & mask
		}
		n.slots[i] = slot
	}
}
