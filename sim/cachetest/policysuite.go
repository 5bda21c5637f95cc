package cachetest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"weak"

	"github.com/coopcache/coopcache/store/policy"
)

// TestPolicy checks that a policy evicts only what it holds, loses and leaks nothing, and
// gives the same victims for the same calls, as the simulator needs: a policy
// that draws random numbers must seed them itself. It does not judge the choice
// of victims; [Replay] and package sim do.
func TestPolicy(factory policy.Factory) error {
	with := func(check func(policy.Factory) error) error { return check(factory) }
	// A policy that breaks this rule breaks the rest too, and they would only mislead.
	if err := checkRules([]rule[policy.Factory]{{"Evict returns each held entry once, and no other", checkEvictions}}, with); err != nil {
		return err
	}
	return checkRules([]rule[policy.Factory]{
		{"it lets go of the entries that have left", checkLetsGo},
		{"the same calls give the same victims", checkRepeatable},
		{"two policies from one factory share nothing", checkIndependent},
		{"ConcurrentHit may run at any time", checkConcurrentHits},
	}, with)
}

// A policyDriver makes the calls that a store would, at random, and knows what the policy holds.
type policyDriver struct {
	policy          policy.Policy
	rand            *rand.Rand
	capacity, bytes int64
	held            map[string]heldEntry
	gone            map[string]string // how each key's last entry left
	victims         []string
	admitted        int
	onAdd           func(*policy.Entry)
}

type heldEntry struct {
	*policy.Entry
	size int64
}

const (
	driverSteps = 4000
	driverKeys  = 60
)

func newPolicyDriver(factory policy.Factory, capacity int64) *policyDriver {
	return &policyDriver{
		policy: factory(capacity), rand: rand.New(rand.NewPCG(1, uint64(capacity))),
		capacity: capacity, held: map[string]heldEntry{}, gone: map[string]string{}, onAdd: func(*policy.Entry) {},
	}
}

func (d *policyDriver) step() error {
	key := strconv.Itoa(d.rand.IntN(1 + d.rand.IntN(driverKeys)))
	e, held := d.held[key]
	switch action := d.rand.IntN(10); {
	case !held:
		return d.add(key)
	case action < 2:
		d.policy.Remove(e.Entry)
		d.forget(key, "had been passed to Remove")
		if action == 0 { // replaced, not deleted
			return d.add(key)
		}
	default:
		if concurrent, ok := d.policy.(policy.Concurrent); ok {
			concurrent.ConcurrentHit(e.Entry)
		} else {
			d.policy.Hit(e.Entry)
		}
	}
	return nil
}

func (d *policyDriver) add(key string) error {
	size := d.rand.Int64N(d.capacity/10 + 2)
	if d.rand.IntN(200) == 0 {
		size = d.capacity
	}
	e := &policy.Entry{Key: key, Size: size}
	if admitter, ok := d.policy.(policy.Admitter); ok && !admitter.Admit(e) {
		return nil
	}
	for d.bytes+size > d.capacity {
		if err := d.evict(); err != nil {
			return err
		}
	}
	d.policy.Add(e)
	d.held[key], d.bytes, d.admitted = heldEntry{e, size}, d.bytes+size, d.admitted+1
	d.onAdd(e)
	return nil
}

func (d *policyDriver) forget(key, how string) {
	d.gone[key] = how
	d.bytes -= d.held[key].size
	delete(d.held, key)
}

func (d *policyDriver) evict() error {
	switch e := d.policy.Evict(); {
	case e == nil:
		return fmt.Errorf("it evicted nothing while it held %d entries", len(d.held))
	case d.held[e.Key].Entry != e:
		return fmt.Errorf("it evicted an entry for %q that %s", e.Key, cmp.Or(d.gone[e.Key], "was never added"))
	case d.held[e.Key].size != e.Size:
		return fmt.Errorf("it changed the size of %q from %d to %d", e.Key, d.held[e.Key].size, e.Size)
	default:
		d.victims = append(d.victims, e.Key)
		d.forget(e.Key, "it had evicted before")
		return nil
	}
}

// drive steps the drivers in turn, and then empties each.
func drive(drivers ...*policyDriver) error {
	for i := range driverSteps * len(drivers) {
		if err := drivers[i%len(drivers)].step(); err != nil {
			return fmt.Errorf("step %d: %w", i/len(drivers)+1, err)
		}
	}
	for _, d := range drivers {
		for len(d.held) > 0 {
			if err := d.evict(); err != nil {
				return fmt.Errorf("while being emptied: %w", err)
			}
		}
	}
	return nil
}

func checkEvictions(_ context.Context, factory policy.Factory) error {
	admitted := 0
	for _, capacity := range []int64{1, 9, 1000, 1 << 40} {
		d := newPolicyDriver(factory, capacity)
		if d.policy == nil {
			return errors.New("the factory returned nil")
		}
		if err := drive(d); err != nil {
			return fmt.Errorf("capacity %d: %w", capacity, err)
		}
		admitted += d.admitted
	}
	if admitted == 0 {
		return errors.New("it admitted nothing")
	}
	return nil
}

// checkLetsGo allows for the few pointers that linger beyond the end of a slice.
func checkLetsGo(_ context.Context, factory policy.Factory) error {
	d := newPolicyDriver(factory, 1000)
	var added []weak.Pointer[policy.Entry]
	d.onAdd = func(e *policy.Entry) { added = append(added, weak.Make(e)) }
	if err := drive(d); err != nil {
		return err
	}
	runtime.GC()
	kept := slices.DeleteFunc(added, func(p weak.Pointer[policy.Entry]) bool { return p.Value() == nil })
	runtime.KeepAlive(d)
	if len(kept) > 2*driverKeys {
		return fmt.Errorf("once empty it still points to %d of its %d entries; do both Remove and Evict forget them?", len(kept), d.admitted)
	}
	return nil
}

func checkRepeatable(_ context.Context, factory policy.Factory) error {
	var victims [2][]string
	for i := range victims {
		d := newPolicyDriver(factory, 1000)
		if err := drive(d); err != nil {
			return err
		}
		victims[i] = d.victims
	}
	if !slices.Equal(victims[0], victims[1]) {
		return errors.New("two runs differ; does it range over a map, read the time, or draw unseeded numbers?")
	}
	return nil
}

func checkIndependent(_ context.Context, factory policy.Factory) error {
	return drive(newPolicyDriver(factory, 1000), newPolicyDriver(factory, 500))
}

// checkConcurrentHits hits entries from other goroutines, many after they have left.
func checkConcurrentHits(_ context.Context, factory policy.Factory) error {
	d := newPolicyDriver(factory, 1000)
	concurrent, ok := d.policy.(policy.Concurrent)
	if !ok {
		return nil
	}
	const readers = 2
	added := make(chan *policy.Entry, readers*driverSteps) // never full
	wait := spawnAll(readers, func(int) error {
		for e := range added {
			concurrent.ConcurrentHit(e)
		}
		return nil
	})
	var all []*policy.Entry
	d.onAdd = func(e *policy.Entry) {
		all = append(all, e)
		concurrent.ConcurrentHit(all[len(all)/2]) // certain to come late, however the goroutines run
		for range readers {
			added <- e
		}
	}
	err := <-spawn(func() error { return drive(d) })
	close(added)
	return errors.Join(err, wait())
}
