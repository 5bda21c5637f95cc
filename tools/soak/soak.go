//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// A soak is one run.
type soak struct {
	options
	dir     string
	site    *site
	fleet   fleet
	samples io.Writer
	verdict *verdict
}

func (s *soak) run(ctx context.Context) error {
	// On a loopback address of its own, nothing else takes the ports of a process that is down.
	host := fmt.Sprintf("127.%d.%d.1", 1+rand.IntN(254), rand.IntN(256))
	l, err := net.Listen("tcp", host+":0")
	if err != nil {
		return err
	}
	origin := &http.Server{Handler: s.site}
	go origin.Serve(l) //nolint:errcheck // the requests would fail
	defer origin.Close()
	samples, err := os.Create(filepath.Join(s.dir, "samples.jsonl"))
	if err != nil {
		return err
	}
	defer samples.Close()
	s.samples = samples
	if err := writeScript(s.dir, s.site); err != nil {
		return err
	}
	defer s.fleet.kill()
	if err := s.fleet.start(ctx, s.options, s.dir, host, "http://"+l.Addr().String()); err != nil {
		return err
	}
	if err := s.underFaults(ctx); err != nil {
		return err
	}
	if s.overload > 0 {
		if err := s.underOverload(ctx); err != nil {
			return err
		}
	}
	return s.fleet.stop()
}

// A phase is what was seen over one span of load.
type phase struct {
	tally   *tally
	history history

	mu   sync.Mutex
	rate float64       // wrk's requests a second, over all members
	p99  time.Duration // at the slowest member
}

func (p *phase) String() string {
	return fmt.Sprintf("%.0f requests a second, p99 %v", p.rate, p.p99.Round(time.Millisecond))
}

// observe runs the client and takes samples, while wrk loads the given members for as long as script lasts.
func (s *soak) observe(ctx context.Context, t *tally, loaded []*process, conns int, script func(context.Context) error) (*phase, error) {
	p := &phase{tally: t}
	group, running := errgroup.WithContext(ctx)
	running, finish := context.WithCancel(running)
	defer finish()
	group.Go(func() error {
		client{s.site, s.fleet.members, t}.run(running)
		return nil
	})
	group.Go(func() (err error) {
		p.history, err = watch(running, s.fleet.steady(), s.samples)
		return err
	})
	for _, member := range loaded {
		group.Go(func() error {
			r, err := s.load(running, t, member, conns)
			p.mu.Lock()
			defer p.mu.Unlock()
			p.rate, p.p99 = p.rate+float64(r.requests)/r.took.Seconds(), max(p.p99, r.p99)
			return err
		})
	}
	group.Go(func() error {
		err := script(running)
		if err == nil {
			finish()
		}
		return err
	})
	if err := group.Wait(); ctx.Err() == nil {
		return p, err
	}
	return nil, context.Cause(ctx)
}

// load runs wrk until ctx ends. It may fail, or its sockets break, only if the member is stopped meanwhile.
func (s *soak) load(ctx context.Context, t *tally, member *process, conns int) (wrkResult, error) {
	epoch := member.epoch.Load()
	r, err := runWrk(ctx, s.dir, member.addrs["listen"], conns)
	t.count(&t.byWrk, r.requests)
	t.fail(&t.wrong, r.wrong, member, "wrk got "+r.example)
	if epoch%2 == 0 || member.epoch.Load() != epoch {
		return r, nil
	}
	t.fail(&t.broken, r.broken, member, "wrk's socket failed or timed out")
	return r, err
}

// steadily loads every member for d.
func (s *soak) steadily(ctx context.Context, t *tally, conns int, d time.Duration) (*phase, error) {
	return s.observe(ctx, t, s.fleet.members, conns, func(ctx context.Context) error {
		sleep(ctx, d)
		return nil
	})
}

func (s *soak) underFaults(ctx context.Context) error {
	fmt.Printf("%v of faults, with %d connections to each of %d members\n", s.duration, s.conns, len(s.fleet.members))
	t, steadyMembers := &tally{}, s.fleet.members[:2]
	p, err := s.observe(ctx, t, steadyMembers, s.conns, func(ctx context.Context) error { return s.injectFaults(ctx, t) })
	s.verdict.requests(t)
	if err != nil {
		return err
	}
	s.verdict.flat(p.history, s.fleet.steady())
	for _, counter := range exercised {
		s.verdict.moved(p.history, steadyMembers, counter)
	}
	return nil
}

func (s *soak) underOverload(ctx context.Context) error {
	fmt.Printf("%v with %d connections to each member\n", s.overload, 10*s.conns)
	t := &tally{}
	span := max(s.overload/2, 3*time.Second)
	before, err := s.steadily(ctx, t, s.conns, span)
	if err != nil {
		return err
	}
	during, err := s.steadily(ctx, t, 10*s.conns, max(s.overload, span))
	if err != nil {
		return err
	}
	s.verdict.require(during.rate >= minOverloadedRate*before.rate, "%v, against %v before: %.2f of the rate (at least %.2f)",
		during, before, during.rate/before.rate, minOverloadedRate)
	s.verdict.moved(during.history, s.fleet.members[capped:capped+1], "conns_waited")
	for _, p := range s.fleet.members[:2] {
		for _, r := range resources {
			fmt.Printf("       %s %s: %.0f at the peak\n", p.name, r.name, slices.Max(append(during.history.series(p, r.metric), 0))/r.unit)
		}
	}
	for ended := time.Now(); ; {
		waited := time.Since(ended)
		after, err := s.steadily(ctx, t, s.conns, span)
		if err != nil {
			return err
		}
		trial := &verdict{out: io.Discard}
		if trial.recovered(before, after, s.fleet.steady()); trial.failed == 0 || time.Since(ended) >= s.recovery {
			fmt.Printf("%v with %d connections again, from %v after the overload\n", span, s.conns, waited.Round(time.Second))
			s.verdict.recovered(before, after, s.fleet.steady())
			// On a busy machine this tells a slower member from one that gets less of the processors.
			first := s.fleet.members[0]
			fmt.Printf("       %s: %.0f hits for each second of processor time, then %.0f\n", first.name, before.history.hitsPerCPU(first), after.history.hitsPerCPU(first))
			s.verdict.requests(t)
			return nil
		}
	}
}
