package local

import "sync/atomic"

// MaxAdmitted bounds the copies that keep a version under the floor.
const MaxAdmitted = 1 << 18

// Admitted are the versions under a floor that a peer has vouched for since it was
// set. Such copies keep their versions, so that all owners agree.
type Admitted struct {
	Floor    uint64
	Versions map[uint64]uint64 // by the key's hash
}

// A floor is the version up to which stored objects are ignored, and the copies that
// were admitted under it. It is read without a lock, and written under the store's.
type floor struct {
	version uint64
	slots   []admission // a power of two, at most half full
	len     int
}

type admission struct{ hash, version atomic.Uint64 } // a version of 0 ends a probe

func newFloor(version uint64, slots int) *floor {
	return &floor{version: version, slots: make([]admission, max(slots, 2))}
}

func (f *floor) slot(hash uint64) *admission {
	for i := hash; ; i++ {
		if a := &f.slots[i&uint64(len(f.slots)-1)]; a.version.Load() == 0 || a.hash.Load() == hash {
			return a
		}
	}
}

// allows reports whether a stored version may be served.
func (f *floor) allows(hash, version uint64) bool {
	return version > f.version || f.admits(hash, version)
}

func (f *floor) admits(hash, version uint64) bool {
	a := f.slot(hash)
	return version != 0 && a.version.Load() == version && a.hash.Load() == hash
}

// admit returns f, or a larger copy of it, with one more version allowed.
func (f *floor) admit(hash, version uint64) *floor {
	if 2*f.len >= len(f.slots) {
		twice := newFloor(f.version, 2*len(f.slots))
		f.each(func(hash, version uint64) { twice.admit(hash, version) })
		f = twice
	}
	a := f.slot(hash)
	a.hash.Store(hash)
	if a.version.Swap(version) == 0 {
		f.len++
	}
	return f
}

func (f *floor) each(yield func(hash, version uint64)) {
	for i := range f.slots {
		if version := f.slots[i].version.Load(); version != 0 {
			yield(f.slots[i].hash.Load(), version)
		}
	}
}

func (f *floor) admitted() Admitted {
	a := Admitted{f.version, map[uint64]uint64{}}
	f.each(func(hash, version uint64) { a.Versions[hash] = version })
	return a
}
