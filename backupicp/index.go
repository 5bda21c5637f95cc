package backupicp

// An index remembers, by key digest, the one copy that is current.
// Forgetting a key is what deletes it, whatever the stations do.
//
// It is bounded in two generations: when the young one is full the old one is
// dropped, and a key that is read moves to the young one.
type index struct {
	young, old map[uint64]backup
	generation int
	dropped    int64
}

// A backup is one sealing of an object.
type backup struct {
	serial      serial // zero for none
	fingerprint uint64
}

func newIndex(maxKeys int) index {
	return index{young: map[uint64]backup{}, generation: max(maxKeys/2, 1)}
}

// get returns zero for a key that has no copy.
func (x *index) get(digest uint64) backup {
	b, ok := x.old[digest]
	if !ok {
		return x.young[digest]
	}
	x.set(digest, b)
	return b
}

func (x *index) set(digest uint64, b backup) {
	x.take(digest)
	if len(x.young) >= x.generation {
		x.dropped += int64(len(x.old))
		x.young, x.old = map[uint64]backup{}, x.young
	}
	x.young[digest] = b
}

// take forgets a key, and returns the serial that it had, or zero.
func (x *index) take(digest uint64) serial {
	n := max(x.young[digest].serial, x.old[digest].serial)
	delete(x.young, digest)
	delete(x.old, digest)
	return n
}

func (x *index) len() int { return len(x.young) + len(x.old) }
