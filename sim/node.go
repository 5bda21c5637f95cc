package sim

import (
	"context"
	"io"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

// A node is a machine: it keeps its name and its load across restarts.
type node struct {
	load      NodeLoad
	boot      bootFunc
	pinned    bool // only an event that names it touches it
	touched   bool // it is in world.touched
	transport transport.Transport
	process   *process // nil while it is down
}

// A bootFunc builds what runs on a node, each time that the node starts.
type bootFunc func(context.Context, transport.Transport) (*process, error)

// A process is the production code that runs on a node. Any field may be nil.
type process struct {
	cache  coopcache.Cache // takes clients' requests; needed on an entry node
	memory *store.Memory   // for NodeLoad.StoredBytes

	flush func(context.Context)  // finishes queued work, after each request that entered here or called here
	step  func(context.Context)  // does one round of periodic work
	leave func(context.Context)  // says goodbye
	count func(map[string]int64) // adds to Result.Counters, once, before parts are closed
	parts []io.Closer            // closed in order

	nextStep time.Time
	ended    bool
}

func (p *process) end(counters map[string]int64) {
	if p.count != nil {
		p.count(counters)
	}
	for _, part := range p.parts {
		part.Close()
	}
	*p = process{ended: true}
}

const (
	stepPeriod    = time.Second
	stepsPerEvent = 10
)

// A scheduler gives processes their steps in turn. A step needs its time to
// have come, and credit: so a busy trace steps each node every second, as
// production does, and a sparse one no more often than its requests pay for.
type scheduler struct {
	clock  *vclock.Clock
	queue  []*process // by nextStep
	price  int64      // of a step, in requests
	credit int64
}

func (s *scheduler) add(p *process) {
	if p.step != nil {
		p.nextStep = s.clock.Now().Add(stepPeriod)
		s.queue = append(s.queue, p)
	}
}

// grant pays for rounds steps of every process.
func (s *scheduler) grant(rounds int64) { s.credit += rounds * int64(len(s.queue)) * s.price }

// runUntil moves the clock to t, and takes the steps that fall on the way.
func (s *scheduler) runUntil(ctx context.Context, t time.Time) {
	for len(s.queue) > 0 && s.credit >= s.price && ctx.Err() == nil {
		p := s.queue[0]
		if p.nextStep.After(t) {
			break
		}
		s.queue = s.queue[1:]
		if !p.ended {
			s.credit -= s.price
			s.clock.Advance(p.nextStep.Sub(s.clock.Now()))
			p.step(ctx)
			s.add(p)
		}
	}
	s.clock.Advance(t.Sub(s.clock.Now()))
}
