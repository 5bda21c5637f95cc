//go:build linux

package main

import (
	"io"
	"math/rand/v2"
	"strings"
	"testing"
)

// tenMinutes are a member's samples. They rise for a minute, are noisy, and jump at
// each fault. The metric that leaks also gains perSecond.
func tenMinutes(seed uint64, leaks string, perSecond float64) (samples []sample) {
	random := rand.New(rand.NewPCG(seed, 0))
	for second := range 600 {
		s := sample{"process_resident_memory_bytes": 70 << 20, "go_goroutines": 200, "process_open_fds": 90}
		for _, r := range resources {
			s[r.metric] *= min(1, float64(second)/60) * (0.9 + 0.2*random.Float64())
			if second%15 == 0 {
				s[r.metric] *= 3
			}
		}
		s[leaks] += perSecond * float64(second)
		samples = append(samples, s)
	}
	return samples
}

func failures(judge func(*verdict)) (lines []string) {
	var out strings.Builder
	judge(&verdict{out: &out})
	for line := range strings.Lines(out.String()) {
		if strings.Contains(line, "FAIL") {
			lines = append(lines, line)
		}
	}
	return lines
}

func TestPlantedLeakIsFlaggedAndNoiseIsNot(t *testing.T) {
	p := &process{name: "member"}
	for seed := range uint64(20) {
		if got := failures(func(v *verdict) { v.flat(history{p: tenMinutes(seed, "", 0)}, []*process{p}) }); got != nil {
			t.Errorf("seed %d, with no leak: %q", seed, got)
		}
		for i, perSecond := range []float64{50 << 10, 0.2, 0.1} {
			r := resources[i]
			got := failures(func(v *verdict) { v.flat(history{p: tenMinutes(seed, r.metric, perSecond)}, []*process{p}) })
			if len(got) != 1 || !strings.Contains(got[0], r.name) {
				t.Errorf("seed %d, with a leak of %s: %q", seed, r.name, got)
			}
		}
	}
}

func TestWhatWasNotMeasuredFails(t *testing.T) {
	p, v := &process{}, &verdict{out: io.Discard}
	idle := history{p: {{"coopcache_http_hits_total": 7}, {"coopcache_http_hits_total": 7}}}
	v.flat(idle, []*process{p})
	v.moved(idle, []*process{p}, "http_hits")
	v.moved(idle, []*process{p}, "absent")
	v.requests(&tally{})
	if want := len(resources) + 3; v.failed != want {
		t.Fatalf("%d findings failed, want %d", v.failed, want)
	}
}

func TestOneBadRequestFails(t *testing.T) {
	for _, c := range []struct{ broken, wrong int64 }{{0, 0}, {1, 0}, {0, 1}} {
		got := failures(func(v *verdict) {
			v.requests(&tally{byWrk: 1e6, byClient: 1e3, purges: 10, broken: c.broken, wrong: c.wrong})
		})
		if int64(len(got)) != c.broken+c.wrong {
			t.Errorf("%+v: %q", c, got)
		}
	}
}

func TestRecoveryNeedsTheRateAndEveryResource(t *testing.T) {
	p := &process{}
	span := func(rate, goroutines float64) *phase {
		return &phase{rate: rate, history: history{p: {{"process_resident_memory_bytes": 70 << 20, "go_goroutines": goroutines, "process_open_fds": 90}}}}
	}
	for after, want := range map[*phase]int{span(900, 210): 0, span(700, 210): 1, span(900, 300): 1} {
		if got := failures(func(v *verdict) { v.recovered(span(1000, 200), after, []*process{p}) }); len(got) != want {
			t.Errorf("%v: %q", after, got)
		}
	}
}
