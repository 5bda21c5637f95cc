package disk

// An item is an object in memory. The fields down to groupable never change.
type item struct {
	record
	hash      uint64
	size      int64  // its weight on disk
	path      string // from GroupKey
	groupable bool

	queued   bool    // it waits in the queue
	used     bool    // read since the cleaner last came by
	settled  bool    // not requested since its group was last chosen
	requests uint8   // since it came into memory, up to hotRequests
	home     address // its cluster on disk, or nowhere
	tick     uint64  // the number of its latest request
	arrival  uint64  // its number in the list of unwritten items
	part     *part   // nil once only the queue keeps it
	folder   *folder
	links    [3]links
}

// itemOverhead is about what an item takes beside its key and value.
const itemOverhead = 256

// hotRequests is how many requests make an item hot.
const hotRequests = 2

// A part is one of the three parts of the buffer cache.
type part struct {
	list
	size, limit int64
}

// A buffer is the buffer cache. Objects enter the medium part. From there those
// that were requested again go to the hot part, and the rest to the cold part,
// which is the way out. So only a requested object can push out a hot one.
type buffer struct {
	cfg               *Config
	items             map[uint64]*item
	hot, medium, cold part
	pinned            part // beside the three, and outside the limit
	limit             int64
	unwritten         list   // in order of arrival
	arrivals          uint64 // in that list, so far
	grouper           grouper
	ticks             uint64
}

func newBuffer(cfg *Config) *buffer {
	b := &buffer{
		cfg:       cfg,
		items:     map[uint64]*item{},
		limit:     cfg.MaxMemoryBytes - cfg.queueBytes(),
		unwritten: list{via: unwrittenLinks},
		grouper:   newGrouper(cfg.Grouping),
	}
	b.hot.limit = b.limit / 2
	b.medium.limit = b.limit / 4
	return b
}

func (b *buffer) weigh(it *item) int64 { return max(it.size+b.cfg.overhead(itemOverhead), 1) }
func (b *buffer) size() int64          { return b.hot.size + b.medium.size + b.cold.size }

// holds reports whether it is still the object of its key.
func (b *buffer) holds(it *item) bool { return b.items[it.hash] == it }

// add takes in an item whose hash has none.
func (b *buffer) add(it *item) {
	b.items[it.hash] = it
	it.settled = true
	it.tick = b.ticks
	if it.home == nowhere {
		b.awaitWrite(it)
	}
	if it.groupable {
		b.grouper.add(it)
	}
	b.admit(it)
}

// admit puts an item in the medium part. One that would sweep that part clean
// is instead the next to go.
func (b *buffer) admit(it *item) {
	if b.weigh(it) <= b.medium.limit {
		b.move(it, &b.medium)
		return
	}
	b.move(it, &b.cold)
	b.cold.remove(it)
	b.cold.pushFront(it)
}

// request notes that someone put or got the item.
func (b *buffer) request(it *item) {
	b.ticks++
	it.tick, it.settled = b.ticks, false
	it.requests = min(it.requests+1, hotRequests)
	if it.groupable {
		it.folder.items.remove(it)
		it.folder.items.pushBack(it)
	}
	switch {
	case it.part == &b.pinned:
	case it.part == &b.hot:
		b.move(it, &b.hot)
	case it.part != &b.medium:
		b.admit(it)
	}
}

func (b *buffer) remove(it *item) {
	delete(b.items, it.hash)
	b.detach(it)
	if it.home == nowhere {
		b.unwritten.remove(it)
	}
	if it.groupable {
		b.grouper.remove(it)
	}
}

func (b *buffer) setHome(it *item, at address) {
	switch {
	case it.home == nowhere && at != nowhere:
		b.unwritten.remove(it)
	case it.home != nowhere && at == nowhere:
		b.awaitWrite(it)
	}
	it.home = at
}

func (b *buffer) awaitWrite(it *item) {
	b.arrivals++
	it.arrival = b.arrivals
	b.unwritten.pushBack(it)
}

// detach takes an item out of its part, and leaves it to be found.
func (b *buffer) detach(it *item) {
	if p := it.part; p != nil {
		p.remove(it)
		p.size -= b.weigh(it)
		it.part = nil
	}
}

func (b *buffer) move(it *item, to *part) {
	b.detach(it)
	to.pushBack(it)
	to.size += b.weigh(it)
	it.part = to
}

// victim returns the next item to evict, or nil if the buffer is within its limit.
func (b *buffer) victim() *item {
	for b.medium.size > b.medium.limit {
		it := b.medium.front
		if it.requests == hotRequests && b.weigh(it) <= b.hot.limit/4 {
			b.move(it, &b.hot)
		} else {
			b.move(it, &b.cold)
		}
	}
	for b.hot.size > b.hot.limit {
		b.move(b.hot.front, &b.cold)
	}
	if b.size() <= b.limit {
		return nil
	}
	return b.cold.front
}
