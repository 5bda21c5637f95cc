package sim

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

const timelineSpans = 100

// Run replays a workload. A request that fails, or gets another object's value,
// ends the run with an error: a sick peer may only cost a miss.
func Run(ctx context.Context, workload *Workload, cfg Config) (Result, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return Result{}, err
	}
	script, err := newScript(ctx, workload, cfg.Events)
	if err != nil {
		return Result{}, err
	}
	w, err := newWorld(ctx, workload, cfg)
	if err != nil {
		return Result{}, err
	}
	r := newReplay(ctx, w, script)
	r.result.MaxBytes, r.result.TotalBytes = cfg.MaxBytes, cfg.Scheme.totalBytes(cfg.MaxBytes, workload.summary)
	if cfg.isDirect() {
		err = r.runDirect(ctx)
	} else {
		err = r.run(ctx)
	}
	w.close()
	if err != nil {
		return Result{}, err
	}
	return r.finish(), nil
}

// A replay feeds requests to a world, and measures what comes of them.
type replay struct {
	*world
	script  script
	began   time.Time
	done    int64
	result  Result
	latency histogram

	span     *Span // the last of the timeline
	spanSize int64

	watch    transport.Stopwatch
	timedCtx context.Context // carries watch
	load     coopcache.Loader
	stub     []byte // of the current request's object
}

func newReplay(ctx context.Context, w *world, s script) *replay {
	r := &replay{world: w, script: s, latency: histogram{counts: map[time.Duration]int64{}}}
	r.result = Result{Scheme: w.cfg.Scheme.Name(), Summary: w.workload.summary, Tiers: map[coopcache.Tier]Traffic{}}
	r.spanSize = (r.result.Requests + timelineSpans - 1) / timelineSpans
	r.timedCtx = transport.WithStopwatch(ctx, &r.watch)
	r.load = r.origin
	return r
}

func (r *replay) run(ctx context.Context) (err error) {
	if r.topology, err = r.cfg.Scheme.build(ctx, r.world); err != nil {
		return err
	}
	r.resetTraffic()
	r.began = r.clock.Now()
	for req, err := range r.workload.requests(ctx) {
		if err == nil {
			err = r.advance(ctx, req.at)
		}
		if err == nil {
			err = r.serve(ctx, req)
		}
		if err != nil {
			return err
		}
		if r.done++; r.done%checkEvery == 0 {
			r.cfg.OnProgress(checkEvery)
		}
	}
	r.cfg.OnProgress(r.done % checkEvery)
	return nil
}

// advance brings the world to the next request's time.
func (r *replay) advance(ctx context.Context, at time.Duration) error {
	for ; len(r.script) > 0 && r.script[0].After <= r.done; r.script = r.script[1:] {
		// An event given by its time leaves the nodes the rest of the gap to notice it.
		r.steps.runUntil(ctx, r.began.Add(r.script[0].At))
		if err := r.apply(ctx, r.script[0]); err != nil {
			return err
		}
		r.steps.grant(stepsPerEvent)
	}
	if every := r.cfg.ChurnEvery; every > 0 && r.done > 0 && r.done%every == 0 {
		if err := r.churn(ctx, r.done); err != nil {
			return err
		}
	}
	r.steps.credit++
	r.steps.runUntil(ctx, r.began.Add(at))
	return ctx.Err()
}

func (r *replay) origin(ctx context.Context, _ string) (coopcache.Object, error) {
	transport.Spend(ctx, r.originTime(weigh(r.stub)))
	return coopcache.Object{Value: r.stub, Tier: coopcache.TierOrigin}, nil
}

func (r *replay) originTime(size int64) time.Duration {
	return r.cfg.Latency.Origin + transfer(size, r.cfg.Latency.OriginRate)
}

func (r *replay) serve(ctx context.Context, req request) error {
	key := r.workload.objects.key(req.object)
	r.stub = r.workload.objects.stub(req.object)
	if r.oracle != nil {
		r.oracle.advance(r.done, key)
	}
	n := r.topology.entry(req.client)
	if n.process == nil {
		obj, err := r.origin(r.timedCtx, key)
		r.record(obj.Tier, 0)
		return err
	}
	n.load.Requests++
	if r.asked = n; r.topology.prepare != nil {
		r.topology.prepare(ctx, n, key)
	}
	r.touch(n)
	calls, diskReads := r.calls, r.diskReads
	obj, err := n.process.cache.Fetch(r.timedCtx, key, r.load)
	if err != nil {
		return fmt.Errorf("sim: request %d, for %q at %s, failed: %w", r.done+1, key, n.load.Name, err)
	}
	if !bytes.Equal(obj.Value, r.stub) {
		return fmt.Errorf("sim: request %d, for %q at %s, got a wrong value from the %s tier", r.done+1, key, n.load.Name, obj.Tier)
	}
	if obj.Tier == coopcache.TierPeer && r.diskReads > diskReads {
		obj.Tier = coopcache.TierDisk
	}
	r.record(obj.Tier, r.calls-calls)
	r.flush(ctx)
	return nil
}

func (r *replay) record(tier coopcache.Tier, hops int64) {
	res, size, hit := &r.result, weigh(r.stub), tier != coopcache.TierOrigin
	t := res.Tiers[tier]
	res.Tiers[tier] = Traffic{Requests: t.Requests + 1, Bytes: t.Bytes + size}
	r.latency.add(r.watch.Reset(), hit, 1)
	if hops > 0 {
		r.use.Remote++
		r.use.Hops += hops
	}
	if !hit {
		size = 0
	}
	r.count(hit, size)
}

// count adds a request to the hits and the timeline.
func (r *replay) count(hit bool, hitBytes int64) {
	res := &r.result
	if r.span == nil || r.span.Requests == r.spanSize {
		res.Timeline = append(res.Timeline, Span{})
		r.span = &res.Timeline[len(res.Timeline)-1]
	}
	r.span.Requests++
	if hit {
		r.span.Hits++
		res.Hits++
	}
	res.HitBytes += hitBytes
}

func (r *replay) finish() Result {
	res := r.result
	res.Network, res.Latency, res.Counters = r.use, r.latency.latencies(), r.counters
	for _, n := range r.nodes {
		res.Nodes = append(res.Nodes, n.load)
	}
	return res
}
