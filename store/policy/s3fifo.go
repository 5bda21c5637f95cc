package policy

// S3FIFO keeps new entries in a small queue of a tenth of the capacity. Those
// read twice there move on to a main queue that works like CLOCK. The rest are
// evicted early and remembered in a ghost queue; if one comes back, it goes
// straight to main. So a scan or a run of one-time requests evicts little.
func S3FIFO(capacity int64) Policy {
	return &s3fifo{mainBytes: capacity - capacity/10}
}

// The queue that an entry belongs in, kept in its State.
const (
	inSmall = iota
	inMain
)

const usesToPromote = 2

type s3fifo struct {
	small, main Queue
	mainBytes   int64 // bounds the ghost too
	ghost       ghost
}

// Admit looks in the ghost before the evictions for e can push e's key out of it.
func (p *s3fifo) Admit(e *Entry) bool {
	if p.ghost.take(e.Key) {
		e.State = inMain
	}
	return true
}

func (p *s3fifo) Add(e *Entry)           { p.queueOf(e).Push(e) }
func (p *s3fifo) Hit(e *Entry)           { e.use(maxUses) }
func (p *s3fifo) ConcurrentHit(e *Entry) { e.use(maxUses) }
func (p *s3fifo) Remove(e *Entry)        { p.queueOf(e).Remove(e) }

func (p *s3fifo) queueOf(e *Entry) *Queue {
	if e.State == inMain {
		return &p.main
	}
	return &p.small
}

func (p *s3fifo) Evict() *Entry {
	if p.main.Bytes() <= p.mainBytes {
		for spared := 0; p.small.Len() > 0; spared++ {
			e := p.small.Pop()
			if e.Uses.Load() < usesToPromote || spared == maxSpared {
				p.remember(e)
				return e
			}
			e.Uses.Store(0)
			e.State = inMain
			p.main.Push(e)
		}
	}
	return reinsertUsed(&p.main)
}

func (p *s3fifo) remember(e *Entry) {
	if ghostSize(e) <= p.mainBytes {
		p.ghost.add(e)
		p.ghost.trim(p.mainBytes)
	}
}
