package sim_test

import (
	"context"
	"fmt"
	"log"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

func Example() {
	ctx := context.Background()
	requests, err := trace.Generate(trace.Model{Requests: 4000, Objects: 1000})
	if err != nil {
		log.Fatal(err)
	}
	workload, err := sim.Load(ctx, requests)
	if err != nil {
		log.Fatal(err)
	}
	defer workload.Close()

	for _, scheme := range []sim.Scheme{sim.Single{}, sim.Backup{Stations: 10}} {
		result, err := sim.Run(ctx, workload, sim.Config{Scheme: scheme, Policy: policy.LRU, MaxBytes: 1 << 20})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s hits %.1f of a possible %.1f\n", result.Scheme, result.HitRate(), result.InfiniteHitRate())
	}
	// Output:
	// single hits 0.4 of a possible 0.8
	// backup hits 0.8 of a possible 0.8
}
