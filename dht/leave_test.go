package dht

import (
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

func TestJoinDuringLeaveSparesTheStepUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := ringOn(t, transport.NetworkConfig{Seed: 1, Delay: time.Millisecond})
		r.grow(2)
		n := r.nodes[1]
		n.Suspect(r.nodes[0].self.Addr) // so that the step begins with a probe
		var wg sync.WaitGroup
		wg.Go(func() { n.Step(r.ctx) })
		synctest.Wait()
		wg.Go(func() { _ = n.Leave(r.ctx) })
		synctest.Wait()
		_ = n.Join(r.ctx) // either may come first
		wg.Wait()
		if _, err := n.Lookup(r.ctx, r.key(), 0); !errors.Is(err, coopcache.ErrClosed) {
			t.Errorf("after Leave a lookup gives %v", err)
		}
	})
}
