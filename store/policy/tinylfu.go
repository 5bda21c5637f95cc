package policy

import (
	"cmp"
	"math"
)

// WTinyLFU (Window TinyLFU) keeps new entries in an LRU window. One that leaves
// the window enters the main part, a segmented LRU, only if its key was used more
// often of late than that of the entry that it would evict. The window starts at
// a hundredth of the capacity, and grows or shrinks while that raises the hit rate.
//
// This is Einziger, Friedman and Manes's algorithm, with the settings of Caffeine.
func WTinyLFU(capacity int64) Policy {
	p := &tinyLFU{capacity: capacity, windowBytes: capacity - int64(0.99*float64(capacity))}
	p.probationBytes = (capacity - p.windowBytes) / 5
	p.climber.step = -firstStep
	p.sketch.fit(0)
	return p
}

// An entry's State is its queue. A hit on probation makes it protected.
const (
	inWindow = iota
	onProbation
	inProtected
)

const (
	// maxMoves bounds the entries that one call moves between queues. Later calls move the rest.
	maxMoves = 32

	// A period is this many uses for each entry of a full cache. The sketch ages,
	// and the window moves, once in each.
	periodUses = 10

	// One in luckyTurn of the candidates that lose with at least warmCount is let in
	// all the same. Otherwise a victim whose count was inflated would keep everything out.
	warmCount, luckyTurn = 6, 128
)

type tinyLFU struct {
	queues [3]Queue
	sketch sketch

	// What windowBytes and probationBytes leave of the capacity may be protected.
	capacity, windowBytes, probationBytes int64

	incoming   int64 // the size of the entry for which room is being made
	period     int   // 0 until the cache is half full: till then no count is needed
	warmLosers int
	climber    climber
}

func (p *tinyLFU) Admit(e *Entry) bool {
	p.incoming = e.Size
	p.count(e, false)
	return true
}

func (p *tinyLFU) Add(e *Entry) {
	p.incoming = 0
	p.push(e, inWindow)
	p.drainWindow()

	entries := p.queues[inWindow].Len() + p.queues[onProbation].Len() + p.queues[inProtected].Len()
	p.sketch.fit(entries)
	if bytes := p.queues[inWindow].Bytes() + p.mainBytes(); bytes > 0 && bytes >= p.capacity/2 {
		p.period = int(min(periodUses*float64(entries)*float64(p.capacity)/float64(bytes), math.MaxInt32))
	}
}

func (p *tinyLFU) Hit(e *Entry) {
	p.count(e, true)
	p.Remove(e)
	if e.State == inWindow {
		p.push(e, inWindow)
		return
	}
	p.push(e, inProtected)
	protected := &p.queues[inProtected]
	for moves := 0; moves < maxMoves && protected.Bytes() > p.capacity-p.windowBytes-p.probationBytes; moves++ {
		p.push(protected.Pop(), onProbation)
	}
}

func (p *tinyLFU) Remove(e *Entry) { p.queues[e.State].Remove(e) }

// Evict leaves a candidate that wins in the window, until it has beaten enough victims to fit.
func (p *tinyLFU) Evict() *Entry {
	p.drainWindow()
	victim := cmp.Or(p.queues[onProbation].Front(), p.queues[inProtected].Front())
	if candidate := p.candidate(); victim == nil || candidate != nil && !p.beats(candidate, victim) {
		victim = p.queues[inWindow].Front()
	}
	p.Remove(victim)
	return victim
}

func (p *tinyLFU) push(e *Entry, queue int32) {
	e.State = queue
	p.queues[queue].Push(e)
}

func (p *tinyLFU) mainBytes() int64 {
	return p.queues[onProbation].Bytes() + p.queues[inProtected].Bytes()
}

// candidate returns the entry that has to leave the window, if one does.
func (p *tinyLFU) candidate() *Entry {
	if window := &p.queues[inWindow]; window.Bytes() > p.windowBytes-p.incoming {
		return window.Front()
	}
	return nil
}

// drainWindow moves candidates to the main part while it has room for them.
func (p *tinyLFU) drainWindow() {
	for range maxMoves {
		e := p.candidate()
		if e == nil || e.Size > p.capacity-p.windowBytes-p.mainBytes() {
			return
		}
		p.Remove(e)
		p.push(e, onProbation)
	}
}

func (p *tinyLFU) beats(candidate, victim *Entry) bool {
	switch count := p.sketch.estimate(candidate.Key); {
	case count > p.sketch.estimate(victim.Key):
		return true
	case count < warmCount:
		return false
	}
	p.warmLosers = (p.warmLosers + 1) % luckyTurn
	return p.warmLosers == 0
}

func (p *tinyLFU) count(e *Entry, hit bool) {
	if p.period == 0 {
		return
	}
	p.sketch.add(e.Key, p.period)
	if share := p.climber.observe(hit, p.period); share != 0 {
		most := p.capacity - p.probationBytes
		change := min(max(int64(share*float64(p.capacity)), 1-p.windowBytes), most-p.windowBytes)
		p.windowBytes += change
	}
}

// A climber moves the window a step in each period, and turns back when the hit rate falls.
type climber struct {
	hits, uses int
	lastRate   float64
	step       float64 // a share of the capacity
}

const (
	firstStep   = 1.0 / 16
	stepDecay   = 0.98
	restartRate = 0.05 // a change of the hit rate that shows a new workload
)

// observe returns the share of the capacity by which to grow the window now.
func (c *climber) observe(hit bool, period int) (share float64) {
	if hit {
		c.hits++
	}
	if c.uses++; c.uses < period {
		return 0
	}
	rate := float64(c.hits) / float64(c.uses)
	if share = c.step; rate < c.lastRate {
		share = -share
	}
	if c.step = share * stepDecay; math.Abs(rate-c.lastRate) >= restartRate {
		c.step = math.Copysign(firstStep, share)
	}
	c.hits, c.uses, c.lastRate = 0, 0, rate
	return share
}
