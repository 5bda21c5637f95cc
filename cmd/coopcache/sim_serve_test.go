//go:build unix

package main

import (
	"flag"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/sim/trace"
)

var adviceLog = flag.String("advice-log", "", "a log on which to try all of the simulator's advice with a real serve")

// sizedOrigin answers /SIZE/KEY with that many zeros, and counts its work.
type sizedOrigin struct{ requests, bytes atomic.Int64 }

type zeros struct{ read *atomic.Int64 }

func (z zeros) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	z.read.Add(int64(len(p)))
	return len(p), nil
}

func (o *sizedOrigin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.requests.Add(1)
	size, _ := strconv.ParseInt(strings.Split(r.URL.Path, "/")[1], 10, 64)
	w.Header().Set("Cache-Control", "public, max-age=86400")
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Etag", `"5f3c9a1e-2b7d"`)
	http.ServeContent(w, r, "", time.Unix(1e9, 0), io.NewSectionReader(zeros{&o.bytes}, 0, size))
}

// replayThroughServe returns the percentages of a log's requests and bytes that a real proxy kept from its origin.
func replayThroughServe(t *testing.T, log string, flags ...string) (hitRate, byteHitRate float64) {
	var origin sizedOrigin
	server := httptest.NewServer(&origin)
	defer server.Close()
	proxy := startProcess(t, append([]string{"serve", "-listen", "127.0.0.1:0", "-origin", server.URL}, flags...)...)
	defer proxy.kill()
	base := proxy.url("listen", "/")
	src, err := trace.Open(log, trace.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer src.Close()

	var requests, hits, bytes float64
	sizes := map[string]int64{} // as first seen
	for req, err := range trace.All(src) {
		if err != nil {
			t.Fatal(err)
		}
		size, seen := sizes[req.Key]
		if !seen {
			size, sizes[req.Key] = req.Size, req.Size
		}
		before := origin.requests.Load()
		resp, err := testClient.Get(fmt.Sprint(base, size, "/", url.PathEscape(req.Key)))
		if err != nil {
			t.Fatal(err)
		}
		n, err := io.Copy(io.Discard, resp.Body)
		if resp.Body.Close(); err != nil || n != size {
			t.Fatalf("%s: %d of %d bytes, status %d, error %v", req.Key, n, size, resp.StatusCode, err)
		}
		if requests, bytes = requests+1, bytes+float64(size); origin.requests.Load() == before {
			hits++
		}
	}
	return 100 * hits / requests, 100 * (1 - float64(origin.bytes.Load())/bytes)
}

func writeGeneratedLog(t *testing.T, m trace.Model) string {
	g, err := trace.Generate(m)
	if err != nil {
		t.Fatal(err)
	}
	log := []byte("url,size,method,status\n")
	for req, err := range trace.All(g) {
		if err != nil {
			t.Fatal(err)
		}
		log = fmt.Appendf(log, "%s,%d,GET,200\n", req.Key, req.Size)
	}
	path := filepath.Join(t.TempDir(), "generated.csv")
	if err := os.WriteFile(path, log, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestAdvisedMemoryGivesServeThePredictedHitRate(t *testing.T) {
	if testing.Short() {
		t.Skip("replays logs through real proxies")
	}
	logs, goals := []string{*adviceLog}, 6
	if *adviceLog == "" {
		// Headers outweigh the bodies of the first. Most bytes of the second are in chunks.
		logs, goals = []string{
			writeGeneratedLog(t, trace.Model{Requests: 3000, Objects: 1500, Size: 100, SizeSpread: 1}),
			writeGeneratedLog(t, trace.Model{Requests: 1500, Objects: 400, Size: 20_000, SizeSpread: 1.5}),
		}, 1
	}
	row := regexp.MustCompile(`(?m)(\d+% of the best [a-z ]*rate) +\S+ +(\S+) +([\d.]+)% +([\d.]+)% +\S+$`)
	command, commands := regexp.MustCompile(`run coopcache serve (-memory \S+ -policy \w+), which would answer ([\d.]+)%`), 0
	for _, log := range logs {
		text := mustSimulate(t, "", "-policy lru", "-trace", log)
		rows := row.FindAllStringSubmatch(text, -1)
		if len(rows) != 6 {
			t.Fatalf("%d rows of advice, want 6", len(rows))
		}
		for _, advice := range rows[:goals] {
			predicted, _ := strconv.ParseFloat(advice[3], 64)
			hitRate, byteHitRate := replayThroughServe(t, log, "-memory", advice[2])
			t.Logf("%s, -memory %s: hit rate %s%% predicted and %.1f%% real; byte hit rate %s%% and %.1f%%", advice[1], advice[2], advice[3], hitRate, advice[4], byteHitRate)
			if math.Abs(hitRate-predicted) > 2 {
				t.Error("want the hit rates within two points")
			}
		}
		for _, advice := range command.FindAllStringSubmatch(text, goals) {
			commands++
			predicted, _ := strconv.ParseFloat(advice[2], 64)
			hitRate, _ := replayThroughServe(t, log, strings.Fields(advice[1])...)
			if t.Logf("%s: hit rate %s%% predicted and %.1f%% real", advice[1], advice[2], hitRate); math.Abs(hitRate-predicted) > 2 {
				t.Error("want the hit rates within two points")
			}
		}
	}
	if commands == 0 && *adviceLog == "" {
		t.Error("no report said how to give serve its best policy")
	}
}

func TestFirstInterruptStopsAReplay(t *testing.T) {
	// The run would take many minutes. It has begun once the page's path, a FIFO, has been tried.
	page := filepath.Join(t.TempDir(), "page")
	if err := syscall.Mkfifo(page, 0o600); err != nil {
		t.Fatal(err)
	}
	p := startProcess(t, "sim", "-requests", "1000", "-stations", "99999", "-html", page)
	if _, err := os.ReadFile(page); err != nil {
		t.Fatal(err)
	}
	p.signal(syscall.SIGINT)
	testenv.Eventually(t, "the command says that it was interrupted", func() bool { return strings.Contains(p.logged(), "interrupted") })
	if <-p.exited; p.cmd.ProcessState.ExitCode() != 1 {
		t.Errorf("exit status %d, want 1", p.cmd.ProcessState.ExitCode())
	}
}
