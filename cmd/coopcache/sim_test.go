package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

func simulate(t *testing.T, stdin, args string, more ...string) (string, error) {
	t.Helper()
	var out, stderr bytes.Buffer
	err := runSim(t.Context(), append(strings.Fields(args), more...), stdio{strings.NewReader(stdin), &out, &stderr})
	for line := range strings.Lines(stderr.String()) {
		if !strings.HasPrefix(line, "warning: ") {
			t.Errorf("wrote %q to a stderr that is no terminal", line)
		}
	}
	return out.String(), err
}

func mustSimulate(t *testing.T, stdin, args string, more ...string) string {
	t.Helper()
	out, err := simulate(t, stdin, args, more...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

const simLog = "url,size,status\n/a,100,200\n/b,100,200\n/a,100,200\n/c,100,200\n/a,100,200\n/d,100,404\n"

func TestSimPrintsOneJSONObjectARun(t *testing.T) {
	out := mustSimulate(t, simLog, "-trace - -policy LRU,fifo -size 200,100% -json")
	type row struct {
		Scheme, Policy                                string
		Size, Requests, Objects, Hits, Bytes, Skipped int
		HitBytes                                      int `json:"hit_bytes"`
	}
	want := []row{
		{"single", "lru", 200, 5, 3, 2, 500, 1, 200}, {"single", "lru", 300, 5, 3, 2, 500, 1, 200},
		{"single", "fifo", 200, 5, 3, 1, 500, 1, 100}, {"single", "fifo", 300, 5, 3, 2, 500, 1, 200},
	}
	lines := strings.Split(strings.TrimSpace(out), "\n")
	if len(lines) != len(want) {
		t.Fatalf("got %d lines, want %d", len(lines), len(want))
	}
	for i, line := range lines {
		var got row
		if err := json.Unmarshal([]byte(line), &got); err != nil || got != want[i] {
			t.Errorf("line %d is %+v, %v; want %+v", i+1, got, err, want[i])
		}
	}
}

func TestSimTableSaysWhatWasReadAndSkipped(t *testing.T) {
	got := mustSimulate(t, simLog, "-trace - -policy lru -size 200")
	const want = `Trace: "stdin" (csv)
Requests: 5 (500B) over 0s; objects: 3 (300B); clients: 1
Infinite cache: hit rate 40.00%, byte hit rate 40.00%
Skipped: 16.7% of the lines
Skipped, status is not 200: 1, first at line 7
Fields: key = url; status = status; size = size

Hits
  scheme  policy  size  hit rate  byte hit rate  memory hits  origin bytes  mean latency
  single     lru  200B    40.00%         40.00%            2          300B        60.0ms
`
	if got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestSimSweepsAGeneratedWorkloadByDefault(t *testing.T) {
	if runs := strings.Count(mustSimulate(t, "", "-requests 300 -json"), `"scheme":"single"`); runs != 9*4 {
		t.Errorf("%d runs, want 9 policies at 4 sizes", runs)
	}
}

func TestSimOpensWithAdviceUnlessItIsGivenSizes(t *testing.T) {
	for args, want := range map[string]bool{"": true, "-size 1MiB": false, "-json": false} {
		if out := mustSimulate(t, "", "-requests 300 -policy lru "+args); strings.HasPrefix(out, "Give coopcache serve -memory") != want {
			t.Errorf("%q: want advice: %v; got %.80q", args, want, out)
		}
	}
}

// A stuckWriter is a pipe that no one reads.
type stuckWriter struct {
	reached func()
	freed   <-chan struct{}
}

func (w stuckWriter) Write([]byte) (int, error) {
	w.reached()
	<-w.freed
	return 0, io.ErrClosedPipe
}

func TestSimStopsEvenIfItsOutputIsStuck(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := runSim(ctx, []string{"-requests", "100", "-json"}, stdio{nil, stuckWriter{cancel, t.Context().Done()}, io.Discard})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want the cancellation", err)
	}
}

func TestSimLeavesTheBaselineOutOfOtherSchemesEvents(t *testing.T) {
	out := mustSimulate(t, simLog, "-trace - -scheme single,backup -policy lru -size 200 -stations 4 -event 2:crash:50% -json")
	if single, backup, _ := strings.Cut(out, "\n"); !strings.Contains(single, `"hits":2,"hit_bytes"`) || strings.Count(backup, `"up":false`) != 2 {
		t.Errorf("want 2 hits in single, and 2 stations down in backup; got %s", out)
	}
}

func TestSimOutputIsTheSameAtAnyGOMAXPROCS(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	report := filepath.Join(t.TempDir(), "report.html")
	output := func(procs int, seed string) string {
		runtime.GOMAXPROCS(procs)
		out := mustSimulate(t, "", "-requests 500 -objects 200 -rate 5 -crowd 100:100:50% -policy s3fifo,belady -size 5% -stations 20 -churn-every 90 "+
			"-event 20%:partition:25% -event 50s:heal -event 300:join:2 -json", "-seed", seed, "-html", report)
		page, err := os.ReadFile(report)
		if err != nil || !strings.Contains(string(page), "Load by node") {
			t.Fatalf("the report has no load by node; error %v", err)
		}
		return out + string(page)
	}
	if first := output(1, "7"); first != output(4, "7") || first == output(4, "8") {
		t.Error("want equal output from equal seeds alone")
	}
}

func TestSimReportKeepsMarkupAsText(t *testing.T) {
	dir := t.TempDir()
	log, report := filepath.Join(dir, "a&b.tsv"), filepath.Join(dir, "report.html")
	if err := os.WriteFile(log, []byte("url\tsize\n/</td><script>alert(1)</script>\t5\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	mustSimulate(t, "", "-policy lru -size 1KiB", "-trace", log, "-html", report)
	page, err := os.ReadFile(report)
	if err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]bool{
		"/&lt;/td&gt;&lt;script&gt;alert(1)": true, "a&amp;b.tsv": true, `src="data:image/svg`: true,
		"<script": false, "ZgotmplZ": false, "http://": false, "https://": false,
	} {
		if bytes.Contains(page, []byte(text)) != want {
			t.Errorf("the report holds %q: %v, want %v", text, !want, want)
		}
	}
}

func TestSimLeavesFilesAloneWhenItFails(t *testing.T) {
	dir := t.TempDir()
	old, absent := filepath.Join(dir, "old"), filepath.Join(dir, "absent")
	if err := os.WriteFile(old, []byte(simLog), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, args := range [][]string{{"-trace", old, "-html", old}, {"-trace", "-", "-html", old}, {"-trace", "-", "-html", absent}, {"-html", dir}} {
		_, err := simulate(t, "no log", "", args...)
		kept, _ := os.ReadFile(old)
		if files, _ := os.ReadDir(dir); err == nil || string(kept) != simLog || len(files) != 1 {
			t.Errorf("%v: error %v, files %v, and the old one holds %.20q", args, err, files, kept)
		}
	}
}

func TestSimErrorsNameTheirCause(t *testing.T) {
	for _, tc := range []struct {
		args, stdin, says string
		usage             bool
	}{
		{"-policy mru", "", `unknown policy "mru"`, true},
		{"-scheme mesh", "", `unknown scheme "mesh"`, true},
		{"-size 0", "", `"0" is not a size`, true},
		{"-size 200%", "", "up to 100%", true},
		{"-scheme single -stations 5", "", "-stations is for -scheme backup", true},
		{"-scheme serve -requests 9 -policy belady", "", "knows nothing of chunks", true},
		{"-scheme serve -requests 9 -churn-every 2", "", "takes no events", true},
		{"-stations 0", "", `-stations has "0"`, true},
		{"-copies 9", "", "from 1 to 8", true},
		{"-zipf 0", "", "-zipf is 0", true},
		{"-zipf NaN", "", "exponent of NaN", true},
		{"-crowd 1:2", "", "two counts of requests", true},
		{"-trace - -objects 5", "", "cannot go with -trace", true},
		{"-format csv", "", "needs -trace", true},
		{"-origin-latency 0", "", "above 0", true},
		{"-event soon:crash:1", "", `"soon" is no place`, true},
		{"-requests 9 -event 5:melt:1", "", `action "melt"`, true},
		{"-requests 9 -stations 2 -event 5:crash:station-3", "", `no node is named "station-3"`, true},
		{"-trace no-such-file", "", "no-such-file", false},
		{"-trace -", "", "no usable request", false},
		{"-trace -", "url\n/a\n", "(-object-size)", false},
		{"-trace -", "url,size,date\n/a,1,1/2/2024\n", "(-date-order)", false},
	} {
		out, err := simulate(t, tc.stdin, tc.args)
		if err == nil || out != "" || !strings.Contains(err.Error(), tc.says) || errors.As(err, new(usageError)) != tc.usage {
			t.Errorf("%s: got %q and %v; want only an error that says %q (a usage error: %v)", tc.args, out, err, tc.says, tc.usage)
		}
	}
}
