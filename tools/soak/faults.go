//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"
)

// A fault stops a process, and starts it again.
type fault struct {
	victim *process
	signal syscall.Signal
	down   time.Duration
}

const (
	calmTime = 5 * time.Second // between a victim's being ready and the next fault

	// Gossip declares a failure after about five seconds, so one outage is noticed and the other is not.
	longOutage, shortOutage = 8 * time.Second, 500 * time.Millisecond
)

func (f *fleet) faults() []fault {
	a, b, station := f.members[2], f.members[3], f.stations[2]
	return []fault{
		{a, syscall.SIGKILL, longOutage}, {b, syscall.SIGTERM, shortOutage}, {station, syscall.SIGKILL, longOutage},
		{b, syscall.SIGKILL, shortOutage}, {a, syscall.SIGTERM, longOutage}, {station, syscall.SIGTERM, shortOutage},
	}
}

// injectFaults goes round the faults for the run's duration, and keeps wrk on the victims whenever they serve.
func (s *soak) injectFaults(ctx context.Context, t *tally) (err error) {
	loads := victimLoads{s, t, map[*process]func() error{}}
	for _, p := range s.fleet.members[2:] {
		loads.start(ctx, p)
	}
	defer func() {
		for _, p := range s.fleet.members[2:] {
			err = errors.Join(err, loads.stop(p))
		}
	}()
	faults, sent, slowest := s.fleet.faults(), map[syscall.Signal]int{}, time.Duration(0)
	for i, end := 0, time.Now().Add(s.duration); sleep(ctx, calmTime) && time.Now().Before(end); i++ {
		f := faults[i%len(faults)]
		if err := f.inject(ctx, loads); err != nil {
			return err
		}
		restarted := time.Now()
		if err := f.victim.awaitReady(ctx); err != nil {
			return err
		}
		sent[f.signal]++
		slowest = max(slowest, time.Since(restarted))
	}
	fmt.Printf("       %d SIGKILLs and %d SIGTERMs; the slowest restart was ready in %v\n", sent[syscall.SIGKILL], sent[syscall.SIGTERM], slowest.Round(100*time.Millisecond))
	return nil
}

func (f fault) inject(ctx context.Context, loads victimLoads) error {
	// wrk reports only at its end. So the run that must be faultless ends here, and the victim dies under another.
	if err := loads.stop(f.victim); err != nil {
		return err
	}
	loads.start(ctx, f.victim)
	sleep(ctx, time.Second)
	cutOff := make(chan error, 1)
	// wrk spins on a closed port, so it does not wait for the victim to hand over.
	time.AfterFunc(200*time.Millisecond, func() { cutOff <- loads.stop(f.victim) })
	if err := errors.Join(f.victim.stop(f.signal), <-cutOff); err != nil {
		return err
	}
	sleep(ctx, f.down)
	if err := f.victim.start(ctx); err != nil {
		return err
	}
	loads.start(ctx, f.victim)
	return nil
}

// victimLoads are the runs of wrk at the members that are stopped and started.
type victimLoads struct {
	soak    *soak
	tally   *tally
	running map[*process]func() error
}

func (l victimLoads) start(ctx context.Context, p *process) {
	if !slices.Contains(l.soak.fleet.members, p) {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	result := make(chan error, 1)
	go func() {
		_, err := l.soak.load(ctx, l.tally, p, l.soak.conns)
		result <- err
	}()
	l.running[p] = func() error {
		cancel()
		return <-result
	}
}

func (l victimLoads) stop(p *process) error {
	stop := l.running[p]
	if delete(l.running, p); stop == nil {
		return nil
	}
	return stop()
}
