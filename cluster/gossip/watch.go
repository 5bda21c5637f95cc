package gossip

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"
)

// A member with no seeds, such as the first of an array, cannot tell a restart from
// a first start. Until it is found it would serve as an array of one, and its writes
// would reach no one. So it waits a moment, and the others look for it often.

const (
	looksPerProbe = 5  // rounds of looking in a ProbeInterval
	lookers       = 4  // members that look in one round, on average, however large the array
	eagerProbes   = 10 // ProbeIntervals after its start for which a member looks for seeds that it has not met
)

// A watch is the state of the looking.
type watch struct {
	mu    sync.Mutex
	seeds []string        // as last resolved
	busy  map[string]bool // addresses that are being tried
}

func (w *watch) setSeeds(addrs []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.seeds = addrs
}

func (w *watch) resolved() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.seeds
}

// awaitCompany returns once another member is known, or after a ProbeInterval.
func (g *Group) awaitCompany() {
	deadline := time.Now().Add(g.cfg.ProbeInterval)
	for g.list.NumMembers() == 1 && time.Now().Before(deadline) {
		time.Sleep(10 * time.Millisecond)
	}
}

// look tries the seeds and the members that are down, and does not wait for them.
func (g *Group) look(context.Context) {
	if g.closed.Load() || rand.IntN(max(g.list.NumMembers(), 1)) >= lookers {
		return
	}
	addrs := g.seekAbsent()
	eager := time.Since(g.began) < eagerProbes*g.cfg.ProbeInterval
	for _, seed := range g.watch.resolved() {
		if eager || g.roster.isLive(seed) {
			addrs = append(addrs, seed)
		}
	}
	rand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
	for _, addr := range addrs {
		g.try(addr, func() bool { return !g.answers(addr) })
	}
}

// seekAbsent knocks for some of the members that are down. It returns the addresses of
// those among them of the first release, which answers no knock and has to be joined.
func (g *Group) seekAbsent() (elders []string) {
	_, down := g.roster.members()
	rand.Shuffle(len(down), func(i, j int) { down[i], down[j] = down[j], down[i] })
	for _, a := range down[:min(len(down), maxJoins)] {
		if a.elder {
			elders = append(elders, a.gossip)
		} else if a.gossip != g.addr {
			g.knockAt(a, g.watch.resolved())
		}
	}
	return elders
}

// try joins addr in the background if wanted says so, unless that is under way, or too much else is.
func (g *Group) try(addr string, wanted func() bool) {
	w := &g.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	if addr == g.addr || w.busy[addr] || len(w.busy) >= maxJoins {
		return
	}
	w.busy[addr] = true
	g.loops.Go(func(context.Context) {
		if wanted() {
			_ = g.join(addr) // counted, and rejoin reports what lasts
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.busy, addr)
	})
}

// answers reports whether the latest run known at addr is still there. One that was
// killed is listed for seconds more, and its successor ignores a ping under its name.
func (g *Group) answers(addr string) bool {
	name := g.roster.nameAt(addr)
	to, err := netip.ParseAddrPort(addr)
	if name == "" || err != nil {
		return false
	}
	_, err = g.list.Ping(name, net.UDPAddrFromAddrPort(to))
	return err == nil
}
