package report

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/coopcache/coopcache/sim"
)

// verdict is the answer in a few sentences, most important first.
func (a *answer) verdict() []string {
	if len(a.advice) == 0 {
		return []string{"No object is requested twice, so no cache would hit."}
	}
	served := a.headline.Serve
	lines := []string{
		fmt.Sprintf("Give coopcache serve -memory %s to get %d%% of the best possible hit rate.", bytesText(served.MaxBytes), headlinePercent),
		fmt.Sprintf("It would answer %s of the requests, where no cache could pass %s, and save the origin %s of %s (%s).",
			shareText(served.HitRate()), shareText(served.InfiniteHitRate()),
			bytesText(served.Whole(served.HitBytes)), bytesText(served.Whole(served.Bytes)), shareText(served.ByteHitRate())),
	}
	// A few large objects can make the two answers far apart.
	for _, other := range a.advice {
		if res := other.Serve; other.ByBytes && other.Percent == headlinePercent && res.MaxBytes >= 2*served.MaxBytes {
			lines = append(lines, fmt.Sprintf("If bytes cost more than requests, give it %s, which saves %s of them.", bytesText(res.MaxBytes), shareText(res.ByteHitRate())))
		}
	}
	for _, m := range measures {
		lines = append(lines, a.contest(m)...)
	}
	return lines
}

// A measure is one way to say which policy is the best.
type measure struct {
	name string
	rate func(sim.Result) float64
}

var measures = []measure{{"hit rate", sim.Result.HitRate}, {"byte hit rate", sim.Result.ByteHitRate}}

func (a *answer) best(m measure) Run {
	return slices.MaxFunc(a.rivals, func(a, b Run) int { return cmp.Compare(m.rate(a.Result), m.rate(b.Result)) })
}

// contest puts the best policy beside the default, which wins a tie, and says what it would do in serve.
func (a *answer) contest(m measure) []string {
	best, usual := a.best(m), m.rate(a.headline.Plain)
	lead := fmt.Sprintf("Best %s in %s of bodies: ", m.name, bytesText(best.MaxBytes))
	if m.rate(best.Result) <= usual {
		return []string{lead + fmt.Sprintf("the default policy, %s, with %s.", defaultPolicy, rateText(usual))}
	}
	lead += fmt.Sprintf("%s, with %s. The default policy, %s, has %s.", best.Policy, rateText(m.rate(best.Result)), defaultPolicy, rateText(usual))
	i := slices.IndexFunc(a.served, func(run Run) bool { return run.Policy == best.Policy })
	if i < 0 { // a policy of the user's, which the command lacks
		return []string{lead}
	}
	served := a.served[i]
	if m.rate(served.Result) <= m.rate(a.headline.Serve) {
		return []string{lead, fmt.Sprintf("In serve, which also stores headers and cuts large bodies into chunks, %s does no better, so keep the default.", best.Policy)}
	}
	return []string{lead, fmt.Sprintf("To use it, run coopcache serve -memory %s -policy %s, which would answer %s of the requests and save %s of the bytes.",
		bytesText(served.MaxBytes), best.Policy, shareText(served.HitRate()), shareText(served.ByteHitRate()))}
}

func (a *answer) table() table {
	t := table{
		Title:  "The size of one cache, and what serve would do with that -memory",
		Header: []string{"to get", "size of bodies", "serve -memory", "hit rate", "byte hit rate", "origin traffic saved"},
	}
	for _, row := range a.advice {
		goal, served := strconv.Itoa(row.Percent)+"% of the best hit rate", row.Serve
		if row.ByBytes {
			goal = strconv.Itoa(row.Percent) + "% of the best byte hit rate"
		}
		t.Rows = append(t.Rows, []string{
			goal, bytesText(row.Plain.MaxBytes), bytesText(served.MaxBytes),
			shareText(served.HitRate()), shareText(served.ByteHitRate()), bytesText(served.Whole(served.HitBytes)),
		})
	}
	return t
}

// describeLog says what was replayed, and what was not.
func (r *Report) describeLog() []string {
	s, log := r.workload.Summary(), r.cfg.Log
	name := log.Name
	if log.Stats.Format != "" {
		name = fmt.Sprintf("%q (%s)", log.Name, log.Stats.Format)
	}
	lines := []string{
		"Trace: " + name,
		fmt.Sprintf("Requests: %s (%s) over %v; objects: %s (%s); clients: %s", humanize.Comma(s.Requests), bytesText(s.Bytes),
			durationText(s.Duration), humanize.Comma(s.Objects), bytesText(s.ObjectBytes), humanize.Comma(s.Clients)),
		fmt.Sprintf("Infinite cache: hit rate %s, byte hit rate %s", rateText(s.InfiniteHitRate()), rateText(s.InfiniteByteHitRate())),
	}
	if s.OutOfOrder > 0 {
		lines = append(lines, "Dated out of order, and replayed in the log's order: "+humanize.Comma(s.OutOfOrder))
	}
	if log.Stats.Skipped > 0 {
		lines = append(lines, fmt.Sprintf("Skipped: %s of the lines", r.skippedShare()))
	}
	for _, skip := range log.Stats.Skips {
		lines = append(lines, "Skipped, "+skip.String())
	}
	return append(lines, log.Notes...)
}

func (r *Report) skippedShare() string {
	stats := r.cfg.Log.Stats
	if 1000*stats.Skipped < stats.Requests {
		return "under 0.1%"
	}
	return percentText(stats.Skipped, stats.Skipped+stats.Requests)
}

// caveat is the assumption that matters most, and how much of the log the answer rests on.
func (r *Report) caveat() string {
	text := "This takes every response to be cacheable, and never to expire."
	switch stats := r.cfg.Log.Stats; {
	case stats.Skipped > 0:
		text += " Of the log's lines, " + r.skippedShare() + " were skipped."
	case stats.Format != "":
		text += " No line of the log was skipped."
	}
	if sample := r.workload.Summary().Sample; sample > 0 {
		text += fmt.Sprintf(" It is an estimate from %.3g%% of the keys.", 100*sample)
	}
	return text
}

// assumptions are those of the model, with the settings of the sweep.
func (r *Report) assumptions() []string {
	// A baseline has no events.
	scripted := slices.IndexFunc(r.series, func(s *series) bool { return len(s.config.Events) > 0 || s.config.ChurnEvery > 0 })
	cfg := r.series[max(scripted, 0)].config
	counted := "only bodies count"
	if cfg.Overhead > 0 {
		counted = "each object counts its body and " + bytesText(cfg.Overhead)
	}
	lines := []string{
		"Every response can be cached and shared, and none expires or is purged. Short lifetimes, cookies and Vary lower a real hit rate.",
		"Caches start empty, so the first request for an object misses. A longer log shows a higher best hit rate, and needs a larger cache.",
		"An object keeps the size that it had when first seen.",
		"In the curves and tables " + counted + ". For serve -memory so do keys, 250 bytes of header and the store's bookkeeping.",
		"Serve keeps a large body in chunks, and asks the origin for just those that it lacks. So it can need less than the size of bodies.",
		"Requests come one at a time, so none shares another's load.",
		fmt.Sprintf("Memory takes no time, a call between nodes %s, and the origin %s. The seed is %d.",
			linkText(cmp.Or(cfg.Latency.Peer, sim.DefaultPeerLatency), cfg.Latency.PeerRate),
			linkText(cmp.Or(cfg.Latency.Origin, sim.DefaultOriginLatency), cfg.Latency.OriginRate), cfg.Seed),
	}
	if r.workload.Summary().Sample > 0 {
		lines = append(lines, "Sizes, rates and the traffic saved are scaled to the whole log. Other counts are the sample's.")
	}
	if cfg.ChurnEvery > 0 {
		lines = append(lines, fmt.Sprintf("A node crashes after each %s requests.", humanize.Comma(cfg.ChurnEvery)))
	}
	if len(cfg.Events) > 0 {
		lines = append(lines, fmt.Sprintf("Scripted events: %d.", len(cfg.Events)))
	}
	return lines
}

func durationText(d time.Duration) string {
	if days := d.Hours() / 24; days >= 3 {
		return fmt.Sprintf("%.0f days", days)
	}
	return d.Round(time.Second).String()
}

func linkText(latency time.Duration, rate int64) string {
	if rate == 0 {
		return latency.String()
	}
	return fmt.Sprintf("%v at %s a second", latency, bytesText(rate))
}
