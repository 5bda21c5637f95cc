package sim

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"
)

// An Action is what an [Event] does.
type Action string

// The actions.
const (
	Join      Action = "join"      // nodes that are down start again, empty; once none is down, new ones start
	Leave     Action = "leave"     // nodes say goodbye, and stop
	Crash     Action = "crash"     // nodes stop; calls to them fail at once
	Partition Action = "partition" // nodes are cut off, as a group, from all others; calls across time out
	Heal      Action = "heal"      // every partition ends
)

// An Event is a scripted change. It happens before the first request at which
// both After and At have passed. One that would never happen is an error.
type Event struct {
	After  int64         // requests done
	At     time.Duration // since the first request
	Action Action

	// Each action but Heal takes one of these. Count and Share pick at random
	// among the nodes that are up, but never a scheme's only proxy; a Join picks
	// those longest down.
	Nodes []string // by name: "proxy-1", "station-17"
	Count int
	Share float64 // of those up, rounded, and at least one
}

func (e Event) check(s Summary) error {
	ways := 0
	for _, given := range []bool{len(e.Nodes) > 0, e.Count != 0, e.Share != 0} {
		if given {
			ways++
		}
	}
	switch {
	case !slices.Contains([]Action{Join, Leave, Crash, Partition, Heal}, e.Action):
		return configError("an event has the action %q; want join, leave, crash, partition or heal", e.Action)
	case e.After < 0 || e.After >= s.Requests:
		return configError("a %s comes after %d requests; want 0 to %d, within the trace", e.Action, e.After, s.Requests-1)
	case e.At < 0 || e.At > s.Duration:
		return configError("a %s comes at %v; want 0 to %v, within the trace", e.Action, e.At, s.Duration)
	case e.Action == Heal && ways != 0:
		return configError("a heal ends every partition, and takes no nodes")
	case e.Action != Heal && ways != 1:
		return configError("a %s takes one of names, a count and a share; it has %d", e.Action, ways)
	case e.Count < 0 || e.Count > MaxNodes || !(e.Share >= 0 && e.Share <= 1):
		return configError("a %s has a count of %d and a share of %v; want up to %d, and up to 1", e.Action, e.Count, e.Share, MaxNodes)
	}
	return nil
}

// A script holds events in the order in which they happen, each with After set to its request.
type script []Event

func newScript(ctx context.Context, w *Workload, events []Event) (script, error) {
	s := script(slices.Clone(events))
	var timed []*Event
	for i, e := range s {
		if err := e.check(w.summary); err != nil {
			return nil, err
		}
		if e.At > 0 {
			timed = append(timed, &s[i])
		}
	}
	slices.SortFunc(timed, func(a, b *Event) int { return cmp.Compare(a.At, b.At) })
	var n int64
	for req, err := range w.requests(ctx) {
		if err != nil {
			return nil, err
		}
		for ; len(timed) > 0 && timed[0].At <= req.at; timed = timed[1:] {
			timed[0].After = max(timed[0].After, n)
		}
		if n++; len(timed) == 0 {
			break
		}
	}
	slices.SortStableFunc(s, func(a, b Event) int { return cmp.Or(cmp.Compare(a.After, b.After), cmp.Compare(a.At, b.At)) })
	return s, nil
}

func (w *world) apply(ctx context.Context, e Event) error {
	if e.Action == Heal {
		w.network.Heal()
		return nil
	}
	nodes, err := w.targets(e)
	if err != nil {
		return configError("the %s after %d requests: %v", e.Action, e.After, err)
	}
	var cut []string
	for _, n := range nodes {
		switch e.Action {
		case Join:
			w.down = slices.DeleteFunc(w.down, func(d *node) bool { return d == n })
			if err := w.start(ctx, n); err != nil {
				return err
			}
		case Partition:
			cut = append(cut, n.load.Name)
		default:
			w.stop(ctx, n, e.Action == Leave)
			if !n.pinned {
				w.down = append(w.down, n)
			}
		}
	}
	if len(cut) > 0 {
		w.network.Isolate(cut...)
	}
	return nil
}

func (w *world) targets(e Event) ([]*node, error) {
	if len(e.Nodes) > 0 {
		return w.named(e.Nodes, e.Action != Join)
	}
	up := w.unpinnedUp()
	count := e.Count
	if count == 0 {
		count = max(int(math.Round(e.Share*float64(len(up)))), 1)
	}
	if e.Action == Join {
		return w.joiners(count)
	}
	if count > len(up) {
		return nil, fmt.Errorf("%s has %d to pick from, not %d; pick fewer nodes, or name them", w.cfg.Scheme.Name(), len(up), count)
	}
	for i := range count {
		j := i + w.rand.IntN(len(up)-i)
		up[i], up[j] = up[j], up[i]
	}
	return up[:count], nil
}

func (w *world) unpinnedUp() (up []*node) {
	for _, n := range w.nodes {
		if n.process != nil && !n.pinned {
			up = append(up, n)
		}
	}
	return up
}

func (w *world) named(names []string, wantUp bool) (nodes []*node, err error) {
	for _, name := range names {
		switch n := w.byName[name]; {
		case n == nil:
			return nil, fmt.Errorf("no node is named %q; the names run from %s to %s", name, w.nodes[0].load.Name, w.nodes[len(w.nodes)-1].load.Name)
		case slices.Contains(nodes, n):
			return nil, fmt.Errorf("%s is named twice", name)
		case wantUp && n.process == nil:
			return nil, fmt.Errorf("%s is down", name)
		case !wantUp && n.process != nil:
			return nil, fmt.Errorf("%s is up already", name)
		default:
			nodes = append(nodes, n)
		}
	}
	return nodes, nil
}

func (w *world) joiners(count int) ([]*node, error) {
	nodes := slices.Clone(w.down[:min(count, len(w.down))])
	switch more := count - len(nodes); {
	case more > 0 && w.topology.grow == nil:
		return nil, fmt.Errorf("it picks %d nodes, but %d are down and %s cannot grow", count, len(nodes), w.cfg.Scheme.Name())
	case len(w.nodes)+more > MaxNodes:
		return nil, fmt.Errorf("it makes %d nodes; the limit is %d", len(w.nodes)+more, MaxNodes)
	}
	for len(nodes) < count {
		nodes = append(nodes, w.topology.grow())
	}
	return nodes, nil
}

// churn brings back the node that is longest down, and crashes another.
func (w *world) churn(ctx context.Context, after int64) error {
	if len(w.down) > 0 {
		if err := w.apply(ctx, Event{After: after, Action: Join, Count: 1}); err != nil {
			return err
		}
	}
	return w.apply(ctx, Event{After: after, Action: Crash, Count: 1})
}
