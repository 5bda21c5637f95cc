// Command policytest measures an eviction policy of its own, in slru.go, beside
// three of the library's. Its tests, in slru_test.go, are the ones to copy.
//
//	go run ./examples/policytest
//	go test ./examples/policytest
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

func main() {
	if err := compare(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func compare(ctx context.Context) error {
	// For a log of your own, use trace.Open.
	requests, err := trace.Generate(trace.Model{Requests: 20_000, Exponent: 0.8})
	if err != nil {
		return err
	}
	workload, err := sim.Load(ctx, requests)
	if err != nil {
		return err
	}
	defer workload.Close()

	for _, p := range []struct {
		name    string
		factory policy.Factory
	}{{"LRU", policy.LRU}, {"SLRU", SLRU}, {"S3-FIFO", policy.S3FIFO}, {"Belady", sim.Belady}} {
		result, err := sim.Run(ctx, workload, sim.Config{Policy: p.factory, MaxBytes: 4 << 20})
		if err != nil {
			return err
		}
		fmt.Printf("%-8s hit rate %.3f\n", p.name, result.HitRate())
	}
	return nil
}
