package trace_test

import (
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
