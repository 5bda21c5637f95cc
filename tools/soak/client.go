//go:build linux

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"time"
)

// A tally counts one phase's requests.
type tally struct {
	mu                      sync.Mutex
	byWrk, byClient, purges int64
	broken                  int64 // requests to a live member that got no whole answer in time
	wrong                   int64 // answers with a wrong status, body or version
	examples                []string
}

func (t *tally) count(counter *int64, n int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	*counter += n
}

func (t *tally) fail(counter *int64, n int64, p *process, cause string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if *counter += n; n > 0 && len(t.examples) < 10 {
		t.examples = append(t.examples, fmt.Sprintf("%s, %d at %s: %s", time.Now().Format("15:04:05.000"), n, p.name, cause))
	}
}

// A client runs beside wrk. It knows what it asked for and what was purged, which wrk's script cannot.
type client struct {
	site    *site
	members []*process
	tally   *tally
}

// run reads from every member, and purges, until ctx ends.
func (c client) run(ctx context.Context) {
	var loops sync.WaitGroup
	for _, p := range c.members {
		loops.Go(func() {
			for sleep(ctx, 10*time.Millisecond) {
				c.read(ctx, p, pickObject())
			}
		})
	}
	for sleep(ctx, 100*time.Millisecond) {
		c.purge(ctx)
	}
	loops.Wait()
}

func (c client) read(ctx context.Context, p *process, object int) {
	epoch, oldest := p.epoch.Load(), c.site.oldest(object)
	if epoch%2 == 0 {
		return
	}
	// A request that hangs is seen out, so that the end of a phase cannot hide it.
	resp, body, err := request(context.WithoutCancel(ctx), http.MethodGet, "http://"+p.addrs["listen"]+"/"+strconv.Itoa(object)) //nolint:bodyclose // request has closed it
	c.tally.count(&c.tally.byClient, 1)
	if err == nil {
		if err := c.site.check(object, oldest, resp, body); err != nil {
			c.tally.fail(&c.tally.wrong, 1, p, err.Error())
		}
	} else if p.epoch.Load() == epoch {
		c.tally.fail(&c.tally.broken, 1, p, err.Error())
	}
}

// purge changes an object, or all those of a tag, purges through any live member, and reads through each.
func (c client) purge(ctx context.Context) {
	p, object := c.members[rand.IntN(len(c.members))], rand.IntN(changingObjects)
	epoch := p.epoch.Load()
	if epoch%2 == 0 {
		return
	}
	query, first, stride := "url=/"+strconv.Itoa(object), object, changingObjects
	if rand.IntN(4) == 0 {
		query, first, stride = "tag="+tagOf(object), object%tags, tags
	}
	for i := first; i < changingObjects; i += stride {
		c.site.versions[i].current.Add(1)
	}
	if _, err := p.admin(context.WithoutCancel(ctx), http.MethodPost, "/purge?"+query); err != nil {
		if p.epoch.Load() == epoch {
			c.tally.fail(&c.tally.broken, 1, p, err.Error())
		}
		return
	}
	c.tally.count(&c.tally.purges, 1)
	for i := first; i < changingObjects; i += stride {
		c.site.versions[i].purged.Store(c.site.versions[i].current.Load())
	}
	for _, p := range c.members {
		c.read(ctx, p, object)
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
