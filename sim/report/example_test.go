package report_test

import (
	"context"
	"fmt"
	"io"
	"log"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/report"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

// lifo evicts the newest entry.
type lifo struct{ queue policy.Queue }

func (p *lifo) Add(e *policy.Entry)    { p.queue.Push(e) }
func (p *lifo) Hit(*policy.Entry)      {}
func (p *lifo) Remove(e *policy.Entry) { p.queue.Remove(e) }

func (p *lifo) Evict() *policy.Entry {
	e := p.queue.Back()
	p.queue.Remove(e)
	return e
}

func newLIFO(int64) policy.Policy { return new(lifo) }

func Example() {
	ctx := context.Background()
	requests, err := trace.Generate(trace.Model{Requests: 4000, Objects: 1000})
	if err != nil {
		log.Fatal(err)
	}
	workload, err := sim.Load(ctx, requests)
	if err != nil {
		log.Fatal(err)
	}
	defer workload.Close()

	r, err := report.Sweep(ctx, workload, report.Config{
		Policies: []report.Policy{{Name: "lru", New: policy.LRU}, {Name: "lifo", New: newLIFO}},
		Sizes:    []int64{256 << 10},
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, run := range r.Runs {
		fmt.Printf("%s hits %.0f%%\n", run.Policy, 100*run.HitRate())
	}
	if err := r.WriteHTML(ctx, io.Discard); err != nil { // or a file
		log.Fatal(err)
	}
	// Output:
	// lru hits 19%
	// lifo hits 18%
}
