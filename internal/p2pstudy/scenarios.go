package main

import (
	"context"
	"fmt"
	"io"

	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/sim"
)

// studyScenarios compares the two scenarios, and clients that share nothing, behind two proxies of 16 MiB.
func studyScenarios(ctx context.Context, o options, out io.Writer) error {
	schemes := []struct {
		name string
		sim.P2P
	}{
		{"no sharing", sim.P2P{Scheme: p2p.Index, UploadRate: -1}},
		{"1", sim.P2P{Scheme: p2p.History}},
		{"2", sim.P2P{Scheme: p2p.Index}},
	}
	var configs []sim.Config
	for _, churnEvery := range []int64{0, 500} {
		for _, s := range schemes {
			s.Proxies = 2
			configs = append(configs, sim.Config{Scheme: s.P2P, ChurnEvery: churnEvery})
		}
	}
	runs, err := replay(ctx, o, configs)
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "scenario\tchurn every\thit %\tbyte hit %\tmean ms\tproxy asks\tproxy MB sent\tproxy calls\tmessages\tstale\t")
	for i, r := range runs {
		fmt.Fprintf(out, "%s\t%d\t%.1f\t%.1f\t%.1f\t%.0f\t%.0f\t%.0f\t%.0f\t%.0f\t\n", schemes[i%len(schemes)].name, configs[i].ChurnEvery,
			100*mean(r, sim.Result.HitRate), 100*mean(r, sim.Result.ByteHitRate), mean(r, millis), mean(r, counter("asks")),
			mean(r, atProxies(func(n sim.NodeLoad) int64 { return n.SentBytes }))/1e6, mean(r, atProxies(func(n sim.NodeLoad) int64 { return n.Calls })),
			mean(r, messages), mean(r, counter("stale_hints"))+mean(r, counter("stale_delegates")))
	}
	return nil
}

func atProxies(measure func(sim.NodeLoad) int64) func(sim.Result) float64 {
	return func(r sim.Result) float64 {
		s := r.Spread("proxy", measure)
		return s.Mean * float64(s.Nodes)
	}
}
