package transport

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/coopcache/coopcache"
)

var errCrashed = fmt.Errorf("%w: this node has crashed", ErrUnreachable)

// SetLoss changes [NetworkConfig.RequestLoss] and [NetworkConfig.ReplyLoss].
func (n *Network) SetLoss(request, reply float64) error {
	if err := checkLoss(request, reply); err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cfg.RequestLoss, n.cfg.ReplyLoss = request, reply
	return nil
}

// SetDelay changes [NetworkConfig.Delay] and [NetworkConfig.Jitter].
func (n *Network) SetDelay(delay, jitter time.Duration) error {
	if err := checkDelay(delay, jitter); err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cfg.Delay, n.cfg.Jitter = delay, jitter
	return nil
}

func checkLoss(request, reply float64) error {
	if request >= 0 && request <= 1 && reply >= 0 && reply <= 1 {
		return nil
	}
	return fmt.Errorf("%w: request loss is %v and reply loss %v, want each from 0 to 1", coopcache.ErrConfig, request, reply)
}

func checkDelay(delay, jitter time.Duration) error {
	if delay < 0 || jitter < 0 {
		return fmt.Errorf("%w: delay is %v and jitter %v, want each 0 or more", coopcache.ErrConfig, delay, jitter)
	}
	return nil
}

// A cut loses the messages from one side to the other.
type cut struct{ from, to side }

// A side is a set of addresses, or all but that set.
type side struct {
	addrs  map[string]bool
	others bool
}

func newSide(addrs []string) side {
	s := side{addrs: make(map[string]bool, len(addrs))}
	for _, a := range addrs {
		s.addrs[a] = true
	}
	return s
}

func (s side) has(addr string) bool { return s.addrs[addr] != s.others }

// Partition loses every message between an address in a and one in b, so that
// their calls time out. Partitions add up, outlast restarts, and end at Heal.
func (n *Network) Partition(a, b []string) {
	x, y := newSide(a), newSide(b)
	n.addCuts(cut{x, y}, cut{y, x})
}

// PartitionOneWay loses the requests and replies that go from one side to the
// other. A call in the opposite direction reaches its handler, and times out.
func (n *Network) PartitionOneWay(from, to []string) {
	n.addCuts(cut{newSide(from), newSide(to)})
}

// Isolate partitions a group of addresses from all others, present and future.
func (n *Network) Isolate(addrs ...string) {
	in := newSide(addrs)
	out := side{addrs: in.addrs, others: true}
	n.addCuts(cut{in, out}, cut{out, in})
}

func (n *Network) addCuts(cuts ...cut) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cuts = append(n.cuts, cuts...)
}

// Heal ends every partition.
func (n *Network) Heal() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cuts = nil
}

func (n *Network) isCutLocked(from, to string) bool {
	for _, c := range n.cuts {
		if c.from.has(from) && c.to.has(to) {
			return true
		}
	}
	return false
}

// Crash kills the node at addr, if there is one. Calls to it and from it fail at
// once with [ErrUnreachable], and its handlers' contexts end.
func (n *Network) Crash(addr string) {
	n.withEndpoint(addr, func(e *endpoint) { e.stopLocked(errCrashed) })
}

// Freeze stops the node at addr, if there is one, as SIGSTOP would: calls to it
// and from it time out, unless Thaw comes first.
func (n *Network) Freeze(addr string) {
	n.withEndpoint(addr, func(e *endpoint) {
		if e.thawed == nil {
			e.thawed = make(chan struct{})
		}
	})
}

// Thaw undoes Freeze.
func (n *Network) Thaw(addr string) {
	n.withEndpoint(addr, func(e *endpoint) {
		if e.thawed != nil {
			close(e.thawed)
			e.thawed = nil
		}
	})
}

func (n *Network) withEndpoint(addr string, f func(*endpoint)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if e := n.endpoints[addr]; e != nil {
		f(e)
	}
}

// A fate is what chance holds for one message.
type fate struct {
	lost  bool
	delay time.Duration
}

// plus adds two times that are not negative, and stops at the longest there is.
func plus(a, b time.Duration) time.Duration { return a + min(b, math.MaxInt64-a) }

// drawLocked decides both messages of a call at once, so that the order in
// which handlers return changes nothing.
func (n *Network) drawLocked(from, to *endpoint) (request, reply fate) {
	c := &n.cfg
	if c.RequestLoss == 0 && c.ReplyLoss == 0 && c.Jitter == 0 {
		return fate{delay: c.Delay}, fate{delay: c.Delay}
	}
	link := from.hash*3 + to.hash // differs by direction
	n.draws[link]++
	var source rand.PCG
	source.Seed(link, n.draws[link]*0x9e3779b97f4a7c15) // the golden ratio spreads the count over all bits
	uniform := func() float64 { return float64(source.Uint64()>>11) / (1 << 53) }
	draw := func(loss float64) fate {
		return fate{lost: uniform() < loss, delay: plus(c.Delay, time.Duration(uniform()*float64(c.Jitter)))}
	}
	return draw(c.RequestLoss), draw(c.ReplyLoss)
}
