package trace_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/sim/trace"
)

func BenchmarkRead(b *testing.B) {
	const lines = 50_000
	run := func(name string, read func(b *testing.B)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				read(b)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N)/lines, "ns/line")
		})
	}
	log := func(name, text string) {
		run(name, func(b *testing.B) {
			r, err := trace.NewReader(strings.NewReader(text), trace.Config{})
			if err != nil {
				b.Fatal(err)
			}
			defer r.Close()
			for _, err := range trace.All(r) {
				if err != nil {
					b.Fatal(err)
				}
			}
		})
	}
	list := exchanges(1, 1000)
	written := func(name, prefix string) string {
		text, _ := layoutNamed(name).write(list, prefix)
		return strings.Repeat(text, lines/len(list))
	}
	for _, name := range []string{"combined", "squid", "envoy", "ltsv", "cloudfront", "docker around caddy", "caddy"} {
		log(name, written(name, ""))
	}
	caddyLog := written("caddy", "")
	run("caddy by encoding-json", func(b *testing.B) {
		for line := range strings.Lines(caddyLog) {
			var record struct {
				TS           float64
				Size, Status int
				Request      struct{ Method, Host, URI string }
			}
			if err := json.Unmarshal([]byte(line), &record); err != nil {
				b.Fatal(err)
			}
		}
	})
	log("combined after syslog", written("combined", "<190>Mar 25 12:00:00 web1 nginx: "))
	log("oracle", strings.Repeat(oracleRecord(123_456_789_012, 1, -1), lines))
}
