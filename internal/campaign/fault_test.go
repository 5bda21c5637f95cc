package campaign

import (
	"slices"
	"time"

	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/internal/campaign/sched"
)

// A fault goes on while hold runs, and is undone before it returns.
type fault struct {
	name  string
	cause func(hold func())
}

// disturb causes one fault after another until the end.
func (w *world) disturb(end time.Duration, faults []fault) {
	for sched.Sleep(upTo(w.rng, 3*time.Second)); sched.Elapsed() < end; sched.Sleep(upTo(w.rng, 3*time.Second)) {
		f := oneOf(w.rng, faults...)
		longest := oneOf(w.rng, 100*time.Millisecond, 3*time.Second, 6*time.Second, 6*time.Second, 12*time.Second)
		w.notef("begin: %s", f.name)
		w.counts[f.name]++
		f.cause(func() {
			w.faults++
			sched.Sleep(min(upTo(w.rng, longest), end-sched.Elapsed()))
			w.faults--
		})
		w.notef("end: %s", f.name)
	}
}

func (w *world) arrayFaults() []fault {
	faults := []fault{
		{"crashes", w.onMember(w.crash)},
		{"freezes", w.onMember(w.freeze)},
		{"partitions", w.partition},
		{"partitions", w.partition},
		{"spells of loss", w.lose},
		{"spells of delay", w.delay},
	}
	// A goodbye leaves an even number of witnesses. QuorumHalf promises nothing if a second fault halves them.
	if w.Quorum == cluster.QuorumHalf && w.Faults > 1 {
		return faults
	}
	return append(faults, fault{"restarts", w.onMember(w.restart)}, fault{"crashes while stopping", w.onMember(w.crashWhileStopping)})
}

func (w *world) stationFaults() []fault {
	return []fault{
		{"station crashes", func(hold func()) {
			s := oneOf(w.rng, w.stations...)
			w.notef("%s is killed", s.name)
			w.net.Crash(s.name)
			s.stop()
			hold()
			s.start()
		}},
		{"station freezes", func(hold func()) {
			s := oneOf(w.rng, w.stations...)
			w.notef("%s is frozen", s.name)
			s.process.Frozen = true
			hold()
			s.process.Frozen = false
		}},
	}
}

// onMember gives a fault a member that no other has.
func (w *world) onMember(cause func(m *member, hold func())) func(hold func()) {
	return func(hold func()) {
		m := oneOf(w.rng, slices.DeleteFunc(slices.Clone(w.members), func(m *member) bool { return m.busy })...)
		m.busy = true
		cause(m, hold)
		m.busy = false
	}
}

func (w *world) crash(m *member, hold func()) {
	m.kill()
	hold()
	m.start()
}

func (w *world) restart(m *member, hold func()) {
	m.stop(w.rng.IntN(2) == 0)
	hold()
	m.start()
}

func (w *world) crashWhileStopping(m *member, hold func()) {
	w.zombies.Go(func() { m.stop(true) })
	sched.Sleep(time.Millisecond + upTo(w.rng, 200*time.Millisecond))
	w.crash(m, hold)
}

func (w *world) freeze(m *member, hold func()) {
	p, began := m.proxy, sched.Elapsed()
	w.notef("%s is frozen", m.name)
	p.Frozen = true
	hold()
	p.Frozen, p.frozenFor = false, p.frozenFor+sched.Elapsed()-began
}

func (w *world) partition(hold func()) {
	var names []string
	for _, i := range w.rng.Perm(len(w.members)) {
		names = append(names, w.members[i].name)
	}
	n := 1 + w.rng.IntN(len(names)/2)
	some, rest := names[:n], names[n:]
	cuts := []struct {
		name string
		make func()
	}{
		{"from everyone", func() { w.net.Isolate(some...) }},
		{"from the rest", func() { w.net.Partition(some, rest) }},
		{"from the next", func() { w.net.Partition(some, rest[:1]) }},
		{"outwards", func() { w.net.PartitionOneWay(some, rest) }},
		{"inwards", func() { w.net.PartitionOneWay(rest, some) }},
		{"from the stations", func() { w.net.Partition(some, stationNames) }},
	}
	cut := oneOf(w.rng, cuts...)
	w.notef("%v are cut off %s; the rest are %v", some, cut.name, rest)
	w.cuts = append(w.cuts, &cut.make)
	cut.make()
	hold()
	w.cuts = slices.DeleteFunc(w.cuts, func(c *func()) bool { return c == &cut.make })
	for again := true; again; { // another partition may end while the rest are being made anew
		others := slices.Clone(w.cuts)
		w.net.Heal()
		for _, other := range others {
			(*other)()
		}
		again = !slices.Equal(others, w.cuts)
	}
}

func (w *world) lose(hold func()) {
	chance := oneOf(w.rng, 0.01, 0.05, 0.3)
	w.notef("messages are lost with a chance of %v", chance)
	check(w.net.SetLoss(chance, chance))
	hold()
	check(w.net.SetLoss(0, 0))
}

func (w *world) delay(hold func()) {
	jitter := oneOf(w.rng, 50*time.Millisecond, 300*time.Millisecond, 1500*time.Millisecond)
	w.notef("messages take up to %v", jitter)
	check(w.net.SetDelay(usualDelay, jitter))
	hold()
	check(w.net.SetDelay(usualDelay, usualJitter))
}
