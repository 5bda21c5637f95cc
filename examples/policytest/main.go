// Command policytest measures an eviction policy of its own, in slru.go, beside
// the library's. Its tests, in slru_test.go, are the ones to copy.
//
//	go run ./examples/policytest -html report.html
//	go test ./examples/policytest
package main

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"log"
	"os"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/report"
	"github.com/coopcache/coopcache/sim/trace"
)

func main() {
	html := flag.String("html", "", "also write a report to this `file`")
	flag.Parse()
	if err := compare(context.Background(), *html); err != nil {
		log.Fatal(err)
	}
}

func compare(ctx context.Context, html string) error {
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

	policies := append(report.Policies(), report.Policy{Name: "slru", New: SLRU})
	r, err := report.Sweep(ctx, workload, report.Config{Policies: policies, Sizes: []int64{4 << 20}, Log: report.Log{Name: "generated"}})
	if err != nil {
		return err
	}
	for _, run := range r.Runs {
		fmt.Printf("%-8s hit rate %.1f%%\n", run.Policy, 100*run.HitRate())
	}
	if html == "" {
		return nil
	}
	var page bytes.Buffer
	if err := r.WriteHTML(ctx, &page); err != nil {
		return err
	}
	return os.WriteFile(html, page.Bytes(), 0o666)
}
