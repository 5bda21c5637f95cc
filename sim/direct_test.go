package sim_test

import (
	"reflect"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

// throughTheStore gives cfg an event that changes nothing. A run with events has real nodes.
func throughTheStore(cfg sim.Config) sim.Config {
	cfg.Events = []sim.Event{{Action: sim.Heal}}
	return cfg
}

// picky admits every other entry, and keeps those that it has evicted in a queue of their own.
type picky struct {
	policy.Policy
	offers int
	left   policy.Queue
}

func (p *picky) Admit(*policy.Entry) bool { p.offers++; return p.offers%2 == 0 }

func (p *picky) Evict() *policy.Entry {
	e := p.Policy.Evict()
	p.left.Push(e)
	return e
}

func TestDirectReplayCountsWhatTheStoreCounts(t *testing.T) {
	factories := map[string]policy.Factory{"default": nil, "picky": func(n int64) policy.Policy { return &picky{Policy: policy.LRU(n)} }}
	for name, factory := range policies {
		factories[name] = factory
	}
	rapid.Check(t, func(rt *rapid.T) {
		requests := []trace.Request{{Key: "", Size: 1}}
		for _, n := range rapid.SliceOfN(rapid.Int64Range(0, 40), 1, 250).Draw(rt, "objects") {
			requests = append(requests, trace.Request{Key: strconv.FormatInt(n, 10), Size: n * n % 97})
		}
		w := load(t, trace.Of(requests...))
		cfg := sim.Config{
			MaxBytes: rapid.Int64Range(1, 1000).Draw(rt, "size"), Overhead: rapid.Int64Range(0, 3).Draw(rt, "overhead"),
			Latency: sim.Latency{OriginRate: rapid.Int64Range(0, 2).Draw(rt, "rate")},
		}
		for name, factory := range factories {
			cfg.Policy = factory
			if want, got := run(t, w, throughTheStore(cfg)), run(t, w, cfg); !reflect.DeepEqual(want, got) {
				rt.Fatalf("%s (-store +direct):\n%s", name, cmp.Diff(want, got))
			}
		}
	})
}

// repeater evicts one entry for ever.
type repeater struct {
	policy.Policy
	victim *policy.Entry
}

func (r *repeater) Evict() *policy.Entry { return r.victim }

func (r *repeater) Add(e *policy.Entry) {
	if e.Key == "a" {
		r.victim = e
	}
}

func TestPolicyThatEvictsWhatItDoesNotHoldEndsTheRun(t *testing.T) {
	for _, keys := range []string{"abc", "xyz"} {
		_, err := sim.Run(t.Context(), letters(t, keys), sim.Config{MaxBytes: 100, Policy: func(n int64) policy.Policy { return &repeater{Policy: policy.FIFO(n)} }})
		if err == nil || !strings.Contains(err.Error(), "*sim_test.repeater") {
			t.Errorf("%s: got %v, want an error that names the policy", keys, err)
		}
	}
}

// inventor evicts entries of its own making.
type inventor struct{ policy.Policy }

func (inventor) Evict() *policy.Entry { return new(policy.Entry) }

// Under the race detector this also shows that nothing past the entry is read.
func TestPolicyThatInventsAnEntryEndsTheRun(t *testing.T) {
	_, err := sim.Run(t.Context(), letters(t, "abc"), sim.Config{MaxBytes: 100, Policy: func(n int64) policy.Policy { return inventor{policy.FIFO(n)} }})
	if err == nil || !strings.Contains(err.Error(), "does not hold") {
		t.Errorf("got %v", err)
	}
}

// newest evicts the entry that was added last.
type newest struct{ policy.Queue }

func (p *newest) Add(e *policy.Entry) { p.Push(e) }
func (p *newest) Hit(*policy.Entry)   {}

func (p *newest) Evict() *policy.Entry {
	e := p.Back()
	p.Remove(e)
	return e
}

func TestServeFetchesOnlyTheChunksThatItLacks(t *testing.T) {
	film, filler := trace.Request{Key: "film", Size: 8 << 16}, trace.Request{Key: "filler", Size: 100_000}
	var requests []trace.Request
	for range 3 {
		requests = append(requests, film)
	}
	// Under SIEVE the filler evicts the record, and the film is fetched anew. Under newest, it evicts two chunks.
	w := load(t, trace.Of(append(requests, filler, film)...))
	whole := run(t, w, sim.Config{Scheme: sim.Serve{}, MaxBytes: 550_000, Policy: policy.SIEVE})
	part := run(t, w, sim.Config{Scheme: sim.Serve{}, MaxBytes: 550_000, Policy: func(int64) policy.Policy { return new(newest) }})
	if whole.Hits != 2 || whole.HitBytes != 2*film.Size || part.Hits != 2 || part.HitBytes != 2*film.Size+6<<16 {
		t.Errorf("%d hits of %d bytes, and %d of %d; want two films, and six chunks more", whole.Hits, whole.HitBytes, part.Hits, part.HitBytes)
	}
}

func TestServeCountsMoreThanBodiesAndBearsAnySize(t *testing.T) {
	if res := run(t, letters(t, "abab"), sim.Config{Scheme: sim.Serve{}, MaxBytes: 1000}); res.Hits != 0 {
		t.Errorf("%d hits in 1,000 bytes, where two objects of 100 do not fit with their headers", res.Hits)
	}
	huge := trace.Request{Key: "huge", Size: trace.MaxObjectSize}
	w := load(t, trace.Of(huge, huge))
	for size, want := range map[int64]int64{1: 0, mib: 0, huge.Size / 2: 0, 2 * huge.Size: 1} {
		if res := run(t, w, sim.Config{Scheme: sim.Serve{}, MaxBytes: size}); res.Hits != want {
			t.Errorf("%d hits in %d bytes, want %d", res.Hits, size, want)
		}
	}
}

func BenchmarkSingle(b *testing.B) {
	w := generated(b, trace.Model{Requests: 500_000, Objects: 100_000, SizeSpread: 1.5})
	cfg := sim.Config{MaxBytes: 256 * mib, Policy: policy.LRU}
	for name, cfg := range map[string]sim.Config{"direct": cfg, "store": throughTheStore(cfg)} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				run(b, w, cfg)
			}
		})
	}
}
