package trace_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/coopcache/coopcache/sim/trace"
)

func ExampleNewReader() {
	const accessLog = `::1 - - [25/Mar/2024:12:00:00 +0000] "GET /logo.png HTTP/1.1" 200 5120
::1 - - [25/Mar/2024:12:00:01 +0000] "POST /login HTTP/1.1" 302 -
`
	r, err := trace.NewReader(strings.NewReader(accessLog), trace.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	for req, err := range trace.All(r) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(req.Client, req.Key, req.Size)
	}
	fmt.Println(r.Stats().Format, r.Stats().Skips)
	// Output:
	// ::1 /logo.png 5120
	// common [method is not GET: 1, first at line 2]
}

func ExampleGenerate() {
	g, err := trace.Generate(trace.Model{Requests: 10_000, Objects: 1000, Exponent: 0.7, Seed: 1})
	if err != nil {
		log.Fatal(err)
	}
	counts := map[string]int{}
	for req, err := range trace.All(g) {
		if err != nil {
			log.Fatal(err)
		}
		counts[req.Key]++
	}
	fmt.Println(counts[g.Key(1)], counts[g.Key(10)], counts[g.Key(100)])
	// Output: 450 77 18
}

func ExampleOpenAll() {
	today := trace.Input{Name: "today", Reader: strings.NewReader("time,target,out\n2024-03-26,/b,20\n")}
	yesterday := trace.Input{Name: "yesterday", Reader: strings.NewReader("time,target,out\n2024-03-25,/a,10\n")}
	r, err := trace.OpenAll(context.Background(), trace.Config{Columns: "key=target,size=out", Merge: true}, today, yesterday)
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	for req, err := range trace.All(r) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(req.Key, req.Size)
	}
	fmt.Println(r.Fields())
	for _, warning := range r.Warnings() {
		fmt.Println("warning:", warning)
	}
	// Output:
	// /a 10
	// /b 20
	// [key = target size = out time = time]
	// warning: the requests have no method, and were taken to be GETs
	// warning: the requests have no status, and were taken to have succeeded
}
