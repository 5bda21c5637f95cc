package popdir

import (
	"math/rand/v2"
	"sync"
	"time"
)

// A Directory holds popular counts and delegates by key. A delegate is any
// string but the empty one, usually an address. It is safe for concurrent use.
type Directory[K comparable] struct {
	cfg   Config
	start time.Time

	mu      sync.Mutex
	now     score // never goes back, even if the clock does
	entries map[K]*entry[K]
	all     ranking[K]
	top     ranking[K] // the most popular of the entries that are at home here
	clients map[string]*client
	random  *rand.Rand
	stats   Stats
}

type entry[K comparable] struct {
	key       K
	score     score
	delegates []delegate // the oldest first
	issued    int64      // Unix nanoseconds; of the hint that it was last told
	places    [2]int32   // in each ranking, from 1
	home      bool
	first     [1]delegate // the room for delegates, until there are two
}

// Stats counts what a [Directory] holds and has done.
type Stats struct {
	Objects   int64 `json:"objects" metric:"gauge"`   // held now
	Delegates int64 `json:"delegates" metric:"gauge"` // distinct ones, held now
	Evictions int64 `json:"evictions"`                // objects that made room for others
	Learned   int64 `json:"learned"`                  // hints whose delegate was taken
	Ignored   int64 `json:"ignored"`                  // hints that were too many, too old or too unpopular
}

// New returns an empty directory. It takes memory as it fills.
func New[K comparable](cfg Config) (*Directory[K], error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	return &Directory[K]{
		cfg:     cfg,
		start:   cfg.Clock.Now(),
		entries: map[K]*entry[K]{},
		top:     ranking[K]{slot: 1},
		clients: map[string]*client{},
		random:  rand.New(rand.NewPCG(cfg.Seed, 0x706f70)),
	}, nil
}

// Request adds one to an object's popular count, and returns the sum. An object
// that is new to a full directory takes the place of the least popular.
func (d *Directory[K]) Request(key K) float64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tick()
	e := d.entries[key]
	if e == nil {
		d.insert(key, scoreOf(1, d.now))
		return 1
	}
	count := e.score.count(d.now) + 1
	d.raise(e, scoreOf(count, d.now))
	return count
}

// Count returns an object's popular count, or 0 if it is not in the directory.
func (d *Directory[K]) Count(key K) float64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tick()
	if e := d.entries[key]; e != nil {
		return e.score.count(d.now)
	}
	return 0
}

// Stats returns the counts so far.
func (d *Directory[K]) Stats() Stats {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := d.stats
	s.Objects, s.Delegates = int64(len(d.entries)), int64(len(d.clients))
	return s
}

// tick reads the clock.
func (d *Directory[K]) tick() time.Time {
	now := d.cfg.Clock.Now()
	d.now = max(d.now, halfLives(max(now.Sub(d.start), 0), d.cfg.HalfLife))
	return now
}

func (d *Directory[K]) full() bool { return len(d.entries) >= d.cfg.MaxObjects }

func (d *Directory[K]) insert(key K, s score) *entry[K] {
	var e *entry[K]
	if d.full() {
		e = d.all.least()
		d.dropAll(e)
		d.all.remove(e)
		delete(d.entries, e.key)
		d.stats.Evictions++
	} else {
		e = new(entry[K])
	}
	*e = entry[K]{key: key, score: s, delegates: e.first[:0]}
	d.entries[key] = e
	d.all.add(e)
	return e
}

func (d *Directory[K]) raise(e *entry[K], s score) {
	if s > e.score {
		e.score = s
		d.all.fix(e)
		d.nominate(e)
	}
}

// nominate gives e its place among the objects that this home tells of, if it has earned one.
func (d *Directory[K]) nominate(e *entry[K]) {
	switch {
	case !e.home || len(e.delegates) == 0:
	case d.top.holds(e):
		d.top.fix(e)
	case d.top.Len() < d.cfg.ownHints():
		d.top.add(e)
	case e.score > d.top.least().score:
		d.top.remove(d.top.least())
		d.top.add(e)
	}
}
