package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/google/go-cmp/cmp"
)

func TestSimStopsAtASignalWhileStdinIsIdle(t *testing.T) {
	stdin, feed := io.Pipe()
	defer feed.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	go func() {
		_, _ = io.WriteString(feed, "url,size\n") // returns once the command is reading
		interrupt()
	}()
	var stderr strings.Builder
	if code := run(ctx, []string{"sim", "-trace", "-"}, stdio{in: stdin, err: &stderr}); code != 1 || !strings.Contains(stderr.String(), "interrupted") {
		t.Fatalf("exited with %d and said %q", code, &stderr)
	}
}

// simulateOnce runs one small replay, and returns its JSON and what it wrote to stderr.
func simulateOnce(t *testing.T, stdin string, args ...string) (result simReadResult, stderr string) {
	t.Helper()
	var out, errs strings.Builder
	args = append(strings.Fields("sim -policy lru -size 250 -json"), args...)
	if run(t.Context(), args, stdio{strings.NewReader(stdin), &out, &errs}) == 0 {
		if err := json.NewDecoder(strings.NewReader(out.String())).Decode(&result); err != nil {
			t.Fatal(err)
		}
	}
	return result, errs.String()
}

type simReadResult struct {
	Requests, Objects, Hits int
	Duration                time.Duration `json:"duration_ns"`
	OutOfOrder              int           `json:"out_of_order"`
	Fields                  map[string]string
	Warnings                []string
}

// dayOfLog has a request a second. Each day starts with the two objects that the last one ended with.
func dayOfLog(day, requests int) string {
	var log strings.Builder
	for i := range requests {
		at := time.Date(2024, time.March, day, 0, 0, i, 0, time.UTC).Format("02/Jan/2006:15:04:05 -0700")
		fmt.Fprintf(&log, "::1 - - [%s] \"GET /%d/%d HTTP/1.1\" 200 100\n", at, day+2*i/requests, i%2)
	}
	return log.String()
}

func TestSimGivesOneResultForLogsInAnyOrder(t *testing.T) {
	for _, requests := range []int{10, 5000} { // a jump in time is seen at the end, or on the way
		dir := t.TempDir()
		var paths []string
		for age := range 3 {
			paths = append(paths, filepath.Join(dir, fmt.Sprint("access.log.", age)))
			if err := os.WriteFile(paths[age], []byte(dayOfLog(9-age, requests)), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		want, _ := simulateOnce(t, dayOfLog(7, requests)+dayOfLog(8, requests)+dayOfLog(9, requests), "-trace", "-")
		if want.Hits != 3*requests-8 {
			t.Fatalf("in order, the logs give %+v", want)
		}
		for _, args := range [][]string{
			{"-trace", dir}, {"-trace", paths[0], paths[1], paths[2], "-seed", "1"}, {"-trace=" + paths[1], paths[0], "-trace", paths[2]},
			{"-trace", filepath.Join(dir, "access.*")}, {"-trace", "-"},
		} {
			got, stderr := simulateOnce(t, dayOfLog(9, requests)+dayOfLog(8, requests)+dayOfLog(7, requests), args...)
			if diff := cmp.Diff(want, got); diff != "" || stderr != "" {
				t.Errorf("%v: said %q; result (-want +got):\n%s", args, stderr, diff)
			}
		}
		if got, _ := simulateOnce(t, "", "-trace", dir, "-requests", "4"); got.Requests != 4 || got.Duration != 3*time.Second {
			t.Errorf("the first four requests give %+v", got)
		}
		if got, _ := simulateOnce(t, "", "-trace", dir, "-ignore-times"); got.Hits != 3*requests-12 {
			t.Errorf("as they stand, the logs give %+v", got)
		}
		if _, stderr := simulateOnce(t, "", "-trace", dir, "-html", paths[1]); !strings.Contains(stderr, "would overwrite") {
			t.Errorf("a report over one of the logs: said %q", stderr)
		}
	}
}

func TestSimSaysWhatItTookAndWhatItDoubts(t *testing.T) {
	got, stderr := simulateOnce(t, "id\x1b,status,size\n7,200,1\n", "-trace", "-")
	if !cmp.Equal(got.Fields, map[string]string{"key": "id?", "size": "size", "status": "status"}) || len(got.Warnings) != 2 {
		t.Errorf("got %+v", got)
	}
	if want := "warning: " + strings.Join(got.Warnings, "\nwarning: ") + "\n"; stderr != want || !strings.Contains(stderr, "(-columns)") || strings.Contains(stderr, "\x1b") {
		t.Errorf("said %q", stderr)
	}
}

func TestSimAdviceNamesAFlagThatReadsTheLog(t *testing.T) {
	for _, tc := range []struct{ log, flag, value string }{
		{"url,out\n/a,100\n/a,100\n", "-columns", "size=out"},
		{"/a|100\n/a|100\n", "-columns", "key=1,size=2"},
		{"/a 0.1 100\n/a 0.2 100\n", "-log-format", "$request_uri $request_time $body_bytes_sent"},
		{"url\n/a\n/a\n", "-object-size", "100"},
		{"url,size,date\n/a,100,1/2/2024\n/a,100,1/2/2024\n", "-date-order", "dmy"},
		{"url,size,time\n/a,100,45376\n/a,100,45377\n", "-ignore-times", "true"},
	} {
		if _, stderr := simulateOnce(t, tc.log, "-trace", "-"); !strings.Contains(stderr, "("+tc.flag+")") {
			t.Errorf("%q: said %q; want advice on %s", tc.log, stderr, tc.flag)
		}
		if got, stderr := simulateOnce(t, tc.log, "-trace", "-", tc.flag+"="+tc.value); got.Hits != 1 {
			t.Errorf("%q with %s: got %+v, and said %q", tc.log, tc.flag, got, stderr)
		}
	}
}

func TestSimOffersASampleOfATraceTooLargeForMemory(t *testing.T) {
	var log strings.Builder
	log.WriteString("key,size\n")
	for i := range 20_000 {
		fmt.Fprintf(&log, "k%d,1\n", i)
	}
	if _, stderr := simulateOnce(t, log.String(), "-trace", "-", "-max-memory", "1MiB"); !strings.Contains(stderr, "-sample 10%") {
		t.Errorf("said %q", stderr)
	}
	got, stderr := simulateOnce(t, log.String(), "-trace", "-", "-max-memory", "1MiB", "-sample", "10%")
	if got.Objects < 1800 || got.Objects > 2200 || !strings.Contains(stderr, "a larger -sample") {
		t.Errorf("got %+v, and said %q", got, stderr)
	}
}

func TestSimRefusesAnEndlessPipeOfNewKeys(t *testing.T) {
	stdin, feed := io.Pipe()
	defer stdin.Close()
	go func() {
		w := bufio.NewWriter(feed)
		_, err := w.WriteString("time,key,size\n")
		for i := 0; err == nil; i++ {
			_, err = fmt.Fprintf(w, "%d,k%[1]d,1\n", i)
		}
	}()
	var stderr strings.Builder
	if code := run(t.Context(), strings.Fields("sim -trace - -max-memory 1MiB"), stdio{in: stdin, err: &stderr}); code != 1 || !strings.Contains(stderr.String(), "-sample") {
		t.Errorf("exited with %d and said %q", code, &stderr)
	}
}

func TestUsableMemoryIsTheLeastOfItsLimits(t *testing.T) {
	root := fstest.MapFS{}
	for _, step := range []struct {
		file, text string
		want       int64
	}{
		{"proc/meminfo", "MemTotal:  9000 kB\nMemFree: 1 kB\n", 9000 << 10},
		{"proc/self/cgroup", "0::/pod/app\n", 9000 << 10},
		{"sys/fs/cgroup/pod/app/memory.max", "max\n", 9000 << 10},
		{"sys/fs/cgroup/pod/memory.max", "8000000\n", 8_000_000},
		{"proc/self/limits", "Max data size unlimited unlimited bytes\nMax address space 7000000 unlimited bytes\n", 7_000_000},
		{"proc/self/status", "VmSize:\t1000 kB\n", 7_000_000 - 1000<<10},
	} {
		root[step.file] = &fstest.MapFile{Data: []byte(step.text)}
		if got := usableMemory(root); got != step.want {
			t.Errorf("with %s: got %d, want %d", step.file, got, step.want)
		}
	}
}
