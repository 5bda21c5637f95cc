package policy_test

import (
	"context"
	"fmt"
	"log"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
)

// lesserOfTwo evicts whichever of its two oldest entries was read less often.
type lesserOfTwo struct{ queue policy.Queue }

func (p *lesserOfTwo) Add(e *policy.Entry)           { p.queue.Push(e) }
func (p *lesserOfTwo) Remove(e *policy.Entry)        { p.queue.Remove(e) }
func (p *lesserOfTwo) Hit(e *policy.Entry)           { e.Uses.Add(1) }
func (p *lesserOfTwo) ConcurrentHit(e *policy.Entry) { e.Uses.Add(1) }

func (p *lesserOfTwo) Evict() *policy.Entry {
	victim := p.queue.Front()
	if next := p.queue.Next(victim); next != nil && next.Uses.Load() < victim.Uses.Load() {
		victim = next
	}
	p.queue.Remove(victim)
	return victim
}

// A policy whose hits only touch Entry.Uses needs no lock for them.
func ExampleConcurrent() {
	ctx := context.Background()
	cache, err := store.NewMemory(store.Config{
		MaxBytes: 2, Size: func(string, []byte) int64 { return 1 },
		Policy: func(int64) policy.Policy { return new(lesserOfTwo) },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	load := func(context.Context, string) (coopcache.Object, error) { return coopcache.Object{}, nil }
	for _, key := range []string{"a", "a", "b", "c"} {
		if _, err := cache.Fetch(ctx, key, load); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println(slices.Collect(cache.Keys()))
	// Output: [a c]
}
