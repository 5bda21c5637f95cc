package campaign

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/internal/campaign/sched"
	"github.com/coopcache/coopcache/transport"
)

const (
	calmTime  = 2 * time.Second
	faultTime = 15 * time.Second

	usualDelay, usualJitter = 200 * time.Microsecond, 4 * time.Millisecond
)

// A shape is what a seed's array is like.
type shape struct {
	Members, Copies int
	Faults          int // of the array, at once
	Quorum          cluster.Quorum
	JournalBytes    int64
	SickOrigin      bool
	Skew            time.Duration // between any two clocks, at most
}

func drawShape(rng *rand.Rand) shape {
	s := shape{
		Members:      oneOf(rng, 3, 3, 4, 5),
		Copies:       oneOf(rng, 1, 2, 2, 2, 3),
		Faults:       2,
		SickOrigin:   rng.IntN(3) > 0,
		Quorum:       cluster.QuorumMajority,
		JournalBytes: oneOf[int64](rng, 0, 0, 0, 4000),
		Skew:         oneOf(rng, 0, time.Second, time.Minute, 6*time.Hour),
	}
	if s.Members%2 == 1 && rng.IntN(2) == 0 {
		s.Quorum, s.Faults = cluster.QuorumHalf, oneOf(rng, 1, 2)
	}
	return s
}

// A world is one seed's run. Only the task that has the turn touches it, so it needs no lock.
type world struct {
	shape
	transcript
	result
	rng      *rand.Rand
	plant    plant
	net      *transport.Network
	origin   *origin
	members  []*member
	stations []*station
	cuts     []*func() // each makes a partition that is in force
	faults   int       // that are in force
	requests sched.WaitGroup
	zombies  sched.WaitGroup
}

// A result is what a run has shown.
type result struct {
	failures []failure
	counts   map[string]int64
	slowest  time.Duration // of the requests, not counting freezes
	digest   uint64        // of the transcript
}

type failure struct {
	kind failureKind
	text string
}

type failureKind string

const (
	wrongResponse failureKind = "wrong response"
	purgedReturns failureKind = "a purged response returned"
	hang          failureKind = "hang"
	noRecovery    failureKind = "no recovery"
	brokenPart    failureKind = "broken part"
)

func (w *world) failf(kind failureKind, format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	line := w.notef("FAILURE: %s: %s", kind, text)
	w.failures = append(w.failures, failure{kind, fmt.Sprintf("line %d: %s", line, text)})
}

// run plays one seed, and copies its transcript to out unless that is nil.
func run(t *testing.T, seed uint64, p plant, out io.Writer) result {
	w := &world{rng: rand.New(rand.NewPCG(seed, 1)), plant: p}
	w.shape, w.transcript, w.counts = drawShape(w.rng), transcript{hash: xxh3.New(), copy: out}, map[string]int64{}
	err := sched.Run(t, sched.Config{Seed: seed, MaxTime: 5 * time.Minute, MaxTurns: 5_000_000, Stacks: out != nil}, w.play)
	if errors.Is(err, sched.ErrHung) {
		w.failures = append(w.failures, failure{hang, err.Error()})
	} else if err != nil {
		w.failures = append(w.failures, failure{brokenPart, err.Error()})
	}
	w.digest = w.hash.Sum64()
	return w.result
}

func (w *world) play() {
	w.notef("shape %+v", w.shape)
	w.net = must(transport.NewNetwork(transport.NetworkConfig{
		Clock: trueClock, Seed: w.newSeed(), Delay: usualDelay, Jitter: usualJitter, OnMessage: w.noteMessage, Logger: w.logger("network"),
	}))
	w.origin = newOrigin(w)
	w.startStations()
	w.startMembers()

	var work sched.WaitGroup
	const end = calmTime + faultTime
	work.Go(func() { w.sendTraffic(end) })
	sched.Sleep(calmTime)
	for range w.Faults {
		work.Go(func() { w.disturb(end, w.arrayFaults()) })
	}
	work.Go(func() { w.disturb(end, w.stationFaults()) })
	if w.SickOrigin {
		work.Go(func() { w.disturb(end, w.originFaults()) })
	}
	work.Wait()
	w.requests.Wait()

	w.checkRecovery()
	for _, m := range w.members {
		m.stop(false)
	}
	for _, s := range w.stations {
		s.stop()
	}
	w.zombies.Wait()
	w.noteError("closing the network", w.net.Close())
	w.counts["messages"] = w.net.Stats().Messages
	w.notef("counts %v", w.counts)
}

var trueClock = sched.Clock{Start: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}

// skewedClock sets a clock anew, as each start of a process does.
func (w *world) skewedClock() sched.Clock {
	return sched.Clock{Start: trueClock.Start.Add(upTo(w.rng, w.Skew) - w.Skew/2)}
}

func (w *world) newSeed() uint64 { return cmp.Or(w.rng.Uint64(), 1) }

func (w *world) logger(name string) *slog.Logger { return slog.New(logHandler{w, name}) }

func (w *world) noteError(what string, err error) {
	if err != nil {
		w.notef("%s: %q", what, err)
	}
}

func upTo(rng *rand.Rand, d time.Duration) time.Duration {
	return time.Duration(rng.Int64N(int64(d) + 1))
}

func oneOf[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
