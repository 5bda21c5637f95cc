package popdir

import (
	"slices"
	"time"
)

// A Hint says that an object is popular, and who has a copy.
type Hint[K comparable] struct {
	Key      K
	Count    float64 // the popular count
	Delegate string

	// Issued is when the home handed the delegate out. Without it, old hints
	// would overwrite new ones for ever as clients pass them round. Zero means now.
	Issued time.Time
}

const (
	// popularFrom keeps what was asked for only once out of the hints.
	popularFrom = 1.25

	// maxCount bounds how long a false count can keep its place: 20 half-lives.
	maxCount = 1 << 20
)

// ownHints is the part of a reply that is for the home's own objects.
func (c Config) ownHints() int { return (c.MaxHints + 1) / 2 }

// AppendHints appends the hints for one reply, until dst holds MaxHints. Up to
// half are for the most popular objects whose home this is, each with the
// delegate that [Directory.Distribute] gives. The rest pass on a random few of
// those that were learned, with a leaning to the more popular.
func (d *Directory[K]) AppendHints(dst []Hint[K]) []Hint[K] {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := d.tick()
	// Handing out may find that an entry's delegates are dead, and take it from top.
	var buffer [defaultMaxHints]*entry[K]
	for _, e := range append(buffer[:0], d.top.entries...) {
		dst = d.appendHint(dst, e, now)
	}
	// The latter half of a heap is its leaves, each as popular as all its ancestors.
	leaves := d.all.entries
	if len(leaves) > 2*d.cfg.MaxHints {
		leaves = leaves[len(leaves)/2:]
	}
	first := d.random.IntN(max(len(leaves), 1))
	for i := range min(len(leaves), 2*d.cfg.MaxHints) {
		if e := leaves[(first+i)%len(leaves)]; !e.home {
			dst = d.appendHint(dst, e, time.Unix(0, e.issued))
		}
		if len(dst) >= d.cfg.MaxHints {
			break
		}
	}
	return dst
}

func (d *Directory[K]) appendHint(dst []Hint[K], e *entry[K], issued time.Time) []Hint[K] {
	count := e.score.count(d.now)
	if len(dst) >= d.cfg.MaxHints || count < popularFrom {
		return dst
	}
	if name := d.distribute(e); name != "" {
		dst = append(slices.Grow(dst, d.cfg.MaxHints-len(dst)), Hint[K]{e.key, count, name, issued})
	}
	return dst
}

// Learn takes in the first MaxHints hints of a reply. An object's popular count
// becomes the larger of the two. Its delegate is replaced, unless this is its
// home or the hint is older than the last one. A full directory takes no object
// that would be its least popular.
func (d *Directory[K]) Learn(hints ...Hint[K]) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := d.tick()
	for i := range hints {
		if i < d.cfg.MaxHints && d.learn(&hints[i], now) {
			d.stats.Learned++
		} else {
			d.stats.Ignored++
		}
	}
}

func (d *Directory[K]) learn(h *Hint[K], now time.Time) bool {
	if h.Delegate == "" || !(h.Count > 0) {
		return false
	}
	s := scoreOf(min(h.Count, maxCount), d.now)
	e := d.entries[h.Key]
	switch {
	case e != nil:
		d.raise(e, s)
	case d.full() && s < d.all.least().score:
		return false
	default:
		e = d.insert(h.Key, s)
	}
	// An equal time is the same hint come round again, perhaps after its delegate has missed.
	if e.home && len(e.delegates) > 0 || !h.Issued.IsZero() && !h.Issued.After(time.Unix(0, e.issued)) {
		return false
	}
	if e.issued = now.UnixNano(); !h.Issued.IsZero() && h.Issued.Before(now) {
		e.issued = h.Issued.UnixNano()
	}
	if e.home || len(e.delegates) == 0 || e.delegates[0].name != h.Delegate || e.delegates[0].dead {
		d.dropAll(e)
		e.delegates = append(e.delegates, delegate{client: d.hold(h.Delegate)})
	}
	return true
}
