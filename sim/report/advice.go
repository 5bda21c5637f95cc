package report

import (
	"context"
	"reflect"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/sim"
)

// Advice is how large one cache must be, under the store's default policy, to get
// a share of what a cache that never evicts would get.
type Advice struct {
	Percent int  // of the best: 90, 95 or 99
	ByBytes bool // the share is of the byte hit rate, and not of the hit rate

	// Plain is a run at a size that gets there when only bodies count, with any
	// Overhead of the first topology. The next round size below does not get there.
	Plain sim.Result

	// Serve is the same for objects as package httpcache stores them. Its MaxBytes
	// is the -memory to give the serve command.
	Serve sim.Result
}

func (a Advice) reachedBy(res sim.Result) bool {
	got, best := float64(res.Hits), float64(res.Requests-res.Objects)
	if a.ByBytes {
		got, best = float64(res.HitBytes), float64(res.Bytes-res.ObjectBytes)
	}
	return 100*got >= float64(a.Percent)*best
}

// headlinePercent picks the advice that a report opens with.
const headlinePercent = 95

// An answer is what a report opens with. It is empty if no cache would hit.
type answer struct {
	advice   []Advice
	headline Advice
	rivals   []Run // each policy at the headline's plain size
	served   []Run // the best of those by each measure, in serve with the headline's -memory
}

// Advise finds the sizes that get 90, 95 and 99% of the best hit rate, and then of
// the best byte hit rate. It takes some fifty runs of one cache, the first time that it
// is called. There is no advice on a rate that is 0 at best. From then on
// WriteText opens with the advice.
func (r *Report) Advise(ctx context.Context) ([]Advice, error) {
	if r.answer == nil {
		a := &answer{advice: goals(r.workload.Summary())}
		if len(a.advice) > 0 {
			if err := r.findSizes(ctx, a.advice); err != nil {
				return nil, err
			}
			a.headline = a.advice[slices.IndexFunc(a.advice, func(a Advice) bool { return a.Percent == headlinePercent })]
			a.rivals = r.rivals(a.headline.Plain.MaxBytes)
			if err := r.replayAll(ctx, a.rivals); err != nil {
				return nil, err
			}
			a.served = r.servedWinners(a)
			if err := r.replayAll(ctx, a.served); err != nil {
				return nil, err
			}
		}
		r.answer = a
	}
	return slices.Clone(r.answer.advice), nil
}

func goals(s sim.Summary) (advice []Advice) {
	for i, best := range []float64{s.InfiniteHitRate(), s.InfiniteByteHitRate()} {
		for _, percent := range []int{90, headlinePercent, 99} {
			if best > 0 {
				advice = append(advice, Advice{Percent: percent, ByBytes: i == 1})
			}
		}
	}
	return advice
}

// lone returns a series of one cache in memory, with the overhead of the sweep.
func (r *Report) lone(p Policy) *series {
	first := r.series[0].config
	return &series{"single", p.Name, sim.Config{Scheme: sim.Single{}, Policy: p.New, Overhead: first.Overhead, Latency: first.Latency}}
}

// served returns a series of the serve command.
func (r *Report) served(p Policy) *series {
	s := r.lone(p)
	s.config.Scheme, s.config.Overhead = sim.Serve{}, 0
	return s
}

// servedWinners returns a run for each policy that is the best by a measure, and that serve has.
func (r *Report) servedWinners(a *answer) (runs []Run) {
	for _, p := range Policies() {
		wins := func(m measure) bool { return a.best(m).Policy == p.Name }
		if p.Name != defaultPolicy && slices.ContainsFunc(measures, wins) {
			runs = append(runs, r.served(p).at(a.headline.Serve.MaxBytes))
		}
	}
	return runs
}

// roomForAll returns a size at which a series evicts nothing.
func (r *Report) roomForAll(s *series) int64 {
	summary := r.workload.Summary()
	return summary.Whole(int64(min(float64(summary.ObjectBytes)+float64(summary.Objects)*float64(s.config.Overhead), maxSize)))
}

const maxSize = 1 << 59

func (r *Report) findSizes(ctx context.Context, advice []Advice) error {
	plain, served := r.lone(Policy{Name: defaultPolicy}), r.served(Policy{Name: defaultPolicy})
	sizes := roundSizes(maxSize)
	high := len(roundSizes(r.roomForAll(plain))) - 1
	plainSearch, servedSearch := r.newSearch(ctx, plain, sizes), r.newSearch(ctx, served, sizes)
	return r.each(ctx, len(advice), func(_ context.Context, i int) (err error) {
		a := &advice[i]
		var place int
		if place, a.Plain, err = plainSearch.bisect(0, high, a.reachedBy); err != nil {
			return err
		}
		_, a.Serve, err = servedSearch.near(place, a.reachedBy)
		return err
	})
}

// rivals returns a run for each of the library's policies, and for each other of
// the sweep's that a real cache could use.
func (r *Report) rivals(size int64) (runs []Run) {
	policies := Policies()
	for _, s := range r.series {
		known := slices.ContainsFunc(policies, func(p Policy) bool { return strings.EqualFold(p.Name, s.policy) })
		if !known && s.config.Policy != nil && reflect.TypeOf(s.config.Policy(size)) != reflect.TypeOf(sim.Belady(size)) {
			policies = append(policies, Policy{s.policy, s.config.Policy})
		}
	}
	for _, p := range policies {
		runs = append(runs, r.lone(p).at(size))
	}
	return runs
}
