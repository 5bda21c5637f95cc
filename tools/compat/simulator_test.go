//go:build linux

package compat

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/sim/trace"
)

// writeBinaryTrace writes five million requests for a million objects in libCacheSim's oracleGeneral format.
func writeBinaryTrace(b *testing.B) string {
	g, err := trace.Generate(trace.Model{Requests: 5_000_000, Objects: 1_000_000, SizeSpread: 1, Rate: 1000})
	if err != nil {
		b.Fatal(err)
	}
	var records []byte
	for req, err := range trace.All(g) {
		if err != nil {
			b.Fatal(err)
		}
		records = binary.LittleEndian.AppendUint32(records, uint32(req.Time.Unix()))
		records = binary.LittleEndian.AppendUint64(records, xxh3.HashString(req.Key))
		records = binary.LittleEndian.AppendUint32(records, uint32(req.Size))
		records = binary.LittleEndian.AppendUint64(records, math.MaxUint64) // the next request is not given
	}
	path := filepath.Join(b.TempDir(), "trace.bin")
	if err := os.WriteFile(path, records, 0o600); err != nil {
		b.Fatal(err)
	}
	return path
}

// writeJSONLog writes 200,000 requests as nginx would in JSON.
func writeJSONLog(b *testing.B) string {
	g, err := trace.Generate(trace.Model{Requests: 200_000, Objects: 50_000, SizeSpread: 1})
	if err != nil {
		b.Fatal(err)
	}
	var log []byte
	for req, err := range trace.All(g) {
		if err != nil {
			b.Fatal(err)
		}
		log = fmt.Appendf(log, `{"time":%q,"remote_addr":%q,"method":"GET","url":%q,"status":200,"body_bytes_sent":%d,"request_time":0.004,"user_agent":"curl/8.5.0"}`+"\n",
			req.Time.Format(time.RFC3339Nano), req.Client, req.Key, req.Size)
	}
	path := filepath.Join(b.TempDir(), "access.json")
	if err := os.WriteFile(path, log, 0o600); err != nil {
		b.Fatal(err)
	}
	return path
}

type simulated struct {
	Policy     string
	Size, Hits int64
	HitBytes   int64 `json:"hit_bytes"`
}

// simulate returns a command's runs, and the seconds of processor time that it took.
func simulate(b *testing.B, v version, args []string) (runs []simulated, seconds float64) {
	cmd := exec.Command(v.command, append([]string{"sim", "-json"}, args...)...)
	out, err := cmd.Output()
	if err != nil {
		b.Fatalf("%s: %v", cmd, err)
	}
	for line := range bytes.Lines(out) {
		var run simulated
		if err := json.Unmarshal(line, &run); err != nil {
			b.Fatal(err)
		}
		runs = append(runs, run)
	}
	return runs, (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
}

// compareSimulators gives the two a turn each in every round, and reports the medians.
func compareSimulators(b *testing.B, args ...string) {
	var before, after, ratios []float64
	for b.Loop() {
		want, old := simulate(b, released, args)
		got, now := simulate(b, current, args)
		if len(want) == 0 || !slices.Equal(got, want) {
			b.Fatalf("the checkout counts %v, and the release %v", got, want)
		}
		before, after, ratios = append(before, old), append(after, now), append(ratios, old/now)
	}
	for unit, values := range map[string][]float64{"release-s": before, "checkout-s": after, "x-release": ratios} {
		b.ReportMetric(slices.Sorted(slices.Values(values))[len(values)/2], unit)
	}
	b.ReportMetric(0, "ns/op")
}

func BenchmarkSimulator(b *testing.B) {
	b.Run("binary", func(b *testing.B) {
		compareSimulators(b, "-trace", writeBinaryTrace(b), "-policy", "lru", "-size", "10%")
	})
	b.Run("json", func(b *testing.B) {
		compareSimulators(b, "-trace", writeJSONLog(b), "-policy", "lru", "-size", "10%")
	})
	b.Run("bu", func(b *testing.B) {
		dir := os.Getenv("COOPCACHE_TRACES")
		if dir == "" {
			b.Skip("set COOPCACHE_TRACES to the folder of public traces")
		}
		compareSimulators(b, "-trace", filepath.Join(dir, "bu-1995.squid.gz"), "-policy", "lru,fifo,clock,lfu,sieve,s3fifo,gdsf", "-size", "4MiB,16MiB,64MiB,200MiB")
	})
}
