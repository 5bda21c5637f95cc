package policy

// FIFO evicts the entry that was added first.
func FIFO(int64) Policy { return &fifo{} }

type fifo struct{ queue Queue }

func (p *fifo) Add(e *Entry)         { p.queue.Push(e) }
func (p *fifo) Hit(*Entry)           {}
func (p *fifo) ConcurrentHit(*Entry) {}
func (p *fifo) Remove(e *Entry)      { p.queue.Remove(e) }
func (p *fifo) Evict() *Entry        { return p.queue.Pop() }

// LRU evicts the entry that was used longest ago.
func LRU(int64) Policy { return &lru{} }

type lru struct{ queue Queue }

func (p *lru) Add(e *Entry)    { p.queue.Push(e) }
func (p *lru) Remove(e *Entry) { p.queue.Remove(e) }
func (p *lru) Evict() *Entry   { return p.queue.Pop() }

func (p *lru) Hit(e *Entry) {
	p.queue.Remove(e)
	p.queue.Push(e)
}

// CLOCK is FIFO with a second chance: an entry that was read since its last
// turn goes to the back instead of out.
func CLOCK(int64) Policy { return &clock{} }

type clock struct{ queue Queue }

func (p *clock) Add(e *Entry)           { p.queue.Push(e) }
func (p *clock) Hit(e *Entry)           { e.use(1) }
func (p *clock) ConcurrentHit(e *Entry) { e.use(1) }
func (p *clock) Remove(e *Entry)        { p.queue.Remove(e) }
func (p *clock) Evict() *Entry          { return reinsertUsed(&p.queue) }

// reinsertUsed pops the first entry with no uses left. Each entry before it
// pays one use and goes to the back.
func reinsertUsed(q *Queue) *Entry {
	for spared := 0; ; spared++ {
		e := q.Pop()
		uses := e.Uses.Load()
		if uses == 0 || spared == maxSpared {
			return e
		}
		e.Uses.Store(uses - 1)
		q.Push(e)
	}
}

// SIEVE is CLOCK that leaves a spared entry in its place: a hand moves from old
// entries to new ones and evicts the first that was not read since it last passed.
func SIEVE(int64) Policy { return &sieve{} }

type sieve struct {
	queue Queue
	hand  *Entry // nil starts again at the front
}

func (p *sieve) Add(e *Entry)           { p.queue.Push(e) }
func (p *sieve) Hit(e *Entry)           { e.use(1) }
func (p *sieve) ConcurrentHit(e *Entry) { e.use(1) }

func (p *sieve) Remove(e *Entry) {
	if p.hand == e {
		p.hand = p.queue.Next(e)
	}
	p.queue.Remove(e)
}

func (p *sieve) Evict() *Entry {
	for spared := 0; ; spared++ {
		if p.hand == nil {
			p.hand = p.queue.Front()
		}
		e := p.hand
		if e.Uses.Swap(0) == 0 || spared == maxSpared {
			p.Remove(e)
			return e
		}
		p.hand = p.queue.Next(e)
	}
}
