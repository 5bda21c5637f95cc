package dht

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

// ErrUnavailable means that no ring could be reached, or that too many of the
// nodes on a route failed. Each step works to end that.
var ErrUnavailable = errors.New("dht: unavailable")

// A Route is the result of a lookup.
type Route struct {
	Home Peer

	// Hops counts the nodes on the way, the home included and the asker not.
	// Nodes that failed and were routed round do not count.
	Hops int

	// Replicas are the nodes that come after the home in closeness to the key,
	// as the home knows them, less those that the asker has seen hang. They come
	// from the home's leaf set, so only the first LeafSize/2 are sure to be next.
	Replicas []Peer
}

// The bounds of one lookup.
const (
	lookupTimeouts = 4
	maxHops        = 64
	maxAsks        = maxHops + 2*maxAvoid // a failure costs its own call, and one to ask again
)

var errShunned = errors.New("the node has hung before")

// A hop is a node that a lookup was referred to.
//
// Honest referrals cannot loop. Each goes to a longer prefix, or to the same
// prefix and a smaller distance, until one gives up prefix for distance. From
// then on, closerOnly, the distance must shrink at every hop.
type hop struct {
	Peer
	closerOnly bool
}

// A walk is one lookup under way.
type walk struct {
	*caller
	find     request
	path     []hop // after the first node, which is the asker itself or an entry
	first    Peer
	local    *Node // the asker, if it is a node
	began    time.Time
	timeouts int // for a simulated clock, which may stand still while calls time out
}

func (c *caller) newWalk(key ID, replicas int) *walk {
	find := request{op: opFind, key: key, replicas: min(max(replicas, 0), maxLeafSize)}
	return &walk{caller: c, find: find, began: c.clock.Now()}
}

// run follows referrals, from the answer of start to the home. When a hop
// fails, the one before it is asked again, and told whom to avoid.
func (w *walk) run(ctx context.Context, start func() (reply, error)) (Route, error) {
	var cause error
	for range maxAsks {
		if err := ctx.Err(); err != nil {
			return Route{}, err
		}
		var at hop
		var rep reply
		var err error
		if len(w.path) == 0 {
			w.find.flags &^= flagCloserOnly
			if rep, err = start(); err != nil {
				return Route{}, err
			}
			w.first, at.Peer = rep.from, rep.from
		} else {
			at = w.path[len(w.path)-1]
			rep, err = w.ask(ctx, at)
		}
		if err == nil && rep.status != statusRefer {
			return w.arrive(rep), nil
		}
		if err == nil {
			if err = w.follow(at, rep.peers[0]); err == nil {
				continue
			}
		}
		if cause = err; errors.Is(err, coopcache.ErrClosed) || len(w.find.avoid) == maxAvoid || w.patience() <= 0 {
			break
		}
		w.find.avoid = append(w.find.avoid, at.Peer)
		w.path = w.path[:max(len(w.path)-1, 0)]
	}
	return Route{}, giveUp(ctx, fmt.Sprintf("no route to %v after %d failed hops", w.find.key, len(w.find.avoid)), cause)
}

// giveUp returns the error of a lookup whose last failure was cause.
func giveUp(ctx context.Context, what string, cause error) error {
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case cause == nil:
		return fmt.Errorf("%w: %s", ErrUnavailable, what)
	}
	return fmt.Errorf("%w: %s: %w", ErrUnavailable, what, cause)
}

// patience returns the timeout for the next call.
func (w *walk) patience() time.Duration {
	spent := max(w.clock.Now().Sub(w.began), time.Duration(w.timeouts)*w.timeout)
	return min(w.timeout, lookupTimeouts*w.timeout-spent)
}

func (w *walk) ask(ctx context.Context, at hop) (reply, error) {
	if at.closerOnly {
		w.find.flags |= flagCloserOnly
	} else {
		w.find.flags &^= flagCloserOnly
	}
	rep, err := w.send(ctx, at.Peer)
	switch {
	case errors.Is(err, transport.ErrTimeout):
		w.timeouts++
	case rep.status == statusJoining, rep.status == statusAlone:
		// A node that others refer to, yet knows nobody, has restarted.
		err = errJoining
	}
	return rep, err
}

func (w *walk) send(ctx context.Context, to Peer) (reply, error) {
	if w.local != nil && to == w.local.self {
		return w.local.answer(&w.find), nil
	}
	if w.witness.shuns(to.Addr) {
		return reply{}, errShunned
	}
	timeout := w.patience()
	if timeout <= 0 {
		return reply{}, transport.ErrTimeout
	}
	return w.callPeer(ctx, to, w.find.encode(), timeout)
}

// follow adds next to the path, unless the referral is one that no honest node makes.
func (w *walk) follow(at hop, next Peer) error {
	key := w.find.key
	gain := sharedDigits(key, next.ID) - sharedDigits(key, at.ID)
	progress := closer(&key, &next.ID, &at.ID) || gain > 0 && !at.closerOnly
	if !progress || slices.Contains(w.find.avoid, next) {
		w.malformed.Add(1)
		return fmt.Errorf("the referral from %q to %q leads no nearer", at.Addr, next.Addr)
	}
	if len(w.path) == maxHops {
		return fmt.Errorf("the route is longer than %d hops", maxHops)
	}
	if w.path == nil {
		w.path = make([]hop, 0, 4)
	}
	w.path = append(w.path, hop{next, at.closerOnly || gain < 0})
	return nil
}

func (w *walk) arrive(home reply) Route {
	route := Route{Home: home.from, Hops: len(w.path)}
	if w.local == nil || w.first != w.local.self {
		route.Hops++
	}
	offered := home.peers[:min(len(home.peers), w.find.replicas)]
	route.Replicas = offered[:0]
	for _, p := range offered {
		sameAddr := func(q Peer) bool { return q.Addr == p.Addr }
		if !sameAddr(route.Home) && !slices.ContainsFunc(route.Replicas, sameAddr) && !w.witness.shuns(p.Addr) {
			route.Replicas = append(route.Replicas, p)
		}
	}
	return route
}

// enter starts a lookup at the first of addrs, or else at whichever of the
// rest answers first, so that any number of frozen nodes cost two timeouts. A
// node that is alone may have lost its ring, so its answer is the last resort.
func (w *walk) enter(ctx context.Context, addrs []string) (reply, error) {
	var lone reply
	var cause error
	split := min(1, len(addrs))
	for _, group := range [][]string{addrs[:split], addrs[split:]} {
		timeout := w.patience()
		if len(group) == 0 || timeout <= 0 {
			continue
		}
		timedOut := false
		for _, a := range w.race(ctx, group, timeout) {
			switch {
			case a.err != nil:
				cause = a.err
				timedOut = timedOut || errors.Is(a.err, transport.ErrTimeout)
			case a.status == statusOK, a.status == statusRefer:
				return a.reply, nil
			case a.status == statusAlone && lone.status == 0:
				lone = a.reply
			}
		}
		if timedOut {
			w.timeouts++
		}
	}
	if lone.status == 0 {
		return reply{}, giveUp(ctx, "no known node answers", cause)
	}
	return lone, nil
}

type attempt struct {
	reply
	err error
}

// race asks all of addrs at once, until one answers for a ring.
func (w *walk) race(ctx context.Context, addrs []string, timeout time.Duration) []attempt {
	head := w.find.encode()
	attempts := make([]attempt, len(addrs))
	try := func(ctx context.Context, i int) bool {
		rep, err := w.call(ctx, addrs[i], head, timeout)
		switch {
		case err != nil:
		case rep.status == statusJoining:
			err = fmt.Errorf("asking %q: %w", addrs[i], errJoining)
		case slices.Contains(w.find.avoid, rep.from):
			err = fmt.Errorf("asking %q: the node is the asker, or has misled it", addrs[i])
		}
		attempts[i] = attempt{rep, err}
		return err == nil && rep.status != statusAlone
	}
	if len(addrs) == 1 {
		try(ctx, 0)
	} else {
		w.transport.Each(ctx, len(addrs), try)
	}
	return attempts
}
