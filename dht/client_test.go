package dht

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
)

func TestClientCarriesOnWhenItsEntriesDie(t *testing.T) {
	for name, learn := range map[string]func(*ring, *Client){
		"spares from lookups": func(r *ring, c *Client) { r.checkClient(c, 50) },
		"spares from a step":  func(r *ring, c *Client) { c.Step(r.ctx) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRing(t, 1, 60)
			a, b := r.nodes[0], r.nodes[1]
			c := r.client(a.self.Addr, b.self.Addr)
			learn(r, c)
			r.crash(a)
			r.freeze(b)
			r.checkClient(c, 100)
			if peers := c.Stats().Peers; peers != maxSpares {
				t.Errorf("the client knows %d live nodes, want %d", peers, maxSpares)
			}
		})
	}
}

func TestClientOutlivesEveryNodeThatItStartedWith(t *testing.T) {
	r := newRing(t, 1, 8)
	c := r.client(r.nodes[0].self.Addr)
	for range 40 {
		c.Step(r.ctx)
		r.crash(r.nodes[0])
		r.grow(1)
		r.step(1)
		r.checkClient(c, 3)
	}
}

func TestClientStopsWaitingForARingThatIsDown(t *testing.T) {
	for _, entries := range []int{1, 3, 40} {
		synctest.Test(t, func(t *testing.T) {
			r := jittery(t, 1)
			r.grow(40)
			c := r.client(r.addrs()[:entries]...)
			r.checkClient(c, 30)
			for _, addr := range r.addrs() {
				r.net.Freeze(addr)
			}
			start := time.Now()
			if _, err := c.Lookup(r.ctx, r.key(), 0); !errors.Is(err, ErrUnavailable) || time.Since(start) > 2*defaultTimeout {
				t.Fatalf("Lookup = %v after %v", err, time.Since(start))
			}

			for range 3 {
				start, calls := time.Now(), c.Stats().Calls
				_, err := c.Lookup(r.ctx, r.key(), 0)
				if !errors.Is(err, ErrUnavailable) || time.Since(start) > 0 || c.Stats().Calls != calls || c.Available() {
					t.Fatalf("Lookup = %v after %v and %d calls; available: %v", err, time.Since(start), c.Stats().Calls-calls, c.Available())
				}
				c.Step(r.ctx)
			}

			for _, addr := range r.addrs() {
				r.net.Thaw(addr)
			}
			c.Step(r.ctx)
			r.checkClient(c, 30)
		})
	}
}

func TestLoopsNoticeAnOutageAndItsEndWithoutLookups(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := jittery(t, 1)
		r.base.Manual = false
		r.grow(8)
		addrs := r.addrs()
		c := r.client(addrs[:3]...)
		for _, addr := range addrs {
			r.net.Freeze(addr)
		}
		time.Sleep(defaultInterval + 2*defaultTimeout + time.Millisecond) // on the bubble's clock
		if c.Available() {
			t.Fatal("the client is available with every node frozen")
		}

		for _, n := range slices.Clone(r.nodes) {
			r.crash(n)
			must(t, n.Close())
		}
		time.Sleep(time.Hour)
		for _, addr := range addrs {
			_ = r.start(addr, addrs[7]).Join(r.ctx) // the seed comes last, so the loops do the joining
		}
		time.Sleep(3 * defaultInterval)
		must(t, wrongLeaves(r.nodes))
		r.checkClient(c, 50)

		must(t, c.Close())
		if _, err := c.Lookup(r.ctx, r.key(), 0); !errors.Is(err, coopcache.ErrClosed) || c.Available() {
			t.Errorf("after Close, Lookup = %v and Available = %v", err, c.Available())
		}
	})
}

func TestClientFindsARestartedNodeWithoutAStep(t *testing.T) {
	r := newRing(t, 1, 8)
	c, n := r.client(r.nodes[0].self.Addr), r.nodes[3]
	r.crash(n)
	r.checkClient(c, 50)
	must(t, r.start(n.self.Addr, r.nodes[0].self.Addr).Join(r.ctx))
	r.checkClient(c, 50)
}
