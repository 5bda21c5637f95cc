package trace_test

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ulikunitz/xz"

	"github.com/coopcache/coopcache/sim/trace"
)

// The writers here write to a buffer, which never fails.

func xzed(s string) string {
	var b bytes.Buffer
	w, _ := xz.WriterConfig{DictCap: 1 << 12, BlockSize: 500}.NewWriter(&b)
	_, _ = io.WriteString(w, s)
	w.Close()
	return b.String()
}

func tarred(files map[string]string) string {
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	_ = w.WriteHeader(&tar.Header{Name: "./", Typeflag: tar.TypeDir})
	for _, name := range slices.Sorted(maps.Keys(files)) {
		_ = w.WriteHeader(&tar.Header{Name: "./" + name, Size: int64(len(files[name]))})
		_, _ = io.WriteString(w, files[name])
	}
	w.Close()
	return b.String()
}

func zipped(files map[string]string) string {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		f, _ := w.Create(name)
		_, _ = io.WriteString(f, files[name])
	}
	w.Close()
	return b.String()
}

func folderOf(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

var merge = trace.Config{Merge: true}

func TestRotatedLogsAreReadOldestFirstHoweverTheyArePacked(t *testing.T) {
	list := exchanges(3, 600)
	var parts []string
	var want []trace.Request
	for part := range slices.Chunk(list, 150) {
		log, requests := layoutNamed("combined").write(part, "")
		parts, want = append(parts, log), append(want, requests...)
	}
	files := map[string]string{
		"access.log": parts[3], "access.log.1.xz": xzed(parts[2]), "access.log.2.gz": gzipped(parts[1]), "old/access.log.3.zst": zstded(parts[0]),
		"empty.log": "", ".hidden": parts[0], "__MACOSX/a": parts[0],
	}
	packs := map[string]string{
		"tar": tarred(files), "tar.gz": gzipped(tarred(files)), "zip": zipped(files), "zip in tar.xz": xzed(tarred(map[string]string{"a.zip": zipped(files)})),
		"zcat": parts[3] + parts[2] + parts[1] + parts[0], "cat": parts[3] + gzipped(parts[2]) + gzipped(parts[1]) + parts[0],
		"gzip twice": gzipped(gzipped(parts[2] + parts[3] + parts[0] + parts[1])),
	}
	for name, text := range packs {
		t.Run(name, func(t *testing.T) {
			readText(text, merge).mustBe(t, want, "")
			drain(trace.Open(filepath.Join(folderOf(t, map[string]string{"a": text}), "a"), merge)).mustBe(t, want, "")
			if got := readText(text, trace.Config{}); !strings.Contains(got.warnings, "goes back in time") {
				t.Errorf("without Merge, the warnings are %q", got.warnings)
			}
		})
	}
	dir := folderOf(t, files)
	_ = os.Symlink(dir, filepath.Join(dir, "loop")) // where links are not allowed, there is nothing to test
	drain(trace.OpenAll(t.Context(), merge, trace.Input{Name: dir}, trace.Input{Name: filepath.Join(dir, "access.log")})).mustBe(t, want, "")
}

func TestServersLogsInDifferentFormatsAreInterleaved(t *testing.T) {
	list := exchanges(4, 300)
	for i := range list {
		list[i].time = noon.Add(time.Duration(i) * time.Second)
	}
	r := rand.New(rand.NewPCG(1, 2))
	servers := []string{"caddy", "envoy", "ltsv"}
	seen := map[string][]exchange{}
	for _, e := range list {
		server := servers[r.IntN(len(servers))]
		seen[server] = append(seen[server], e)
	}
	files := map[string]string{}
	for server, part := range seen {
		files[server], _ = layoutNamed(server).write(part, "")
	}
	_, want := layoutNamed("caddy").write(list, "")
	drain(trace.Open(folderOf(t, files), merge)).mustBe(t, want, "")
}

func TestMergeSortsMoreThanItsBufferHolds(t *testing.T) {
	const lines = 5000
	long := strings.Repeat("k", 15_000)
	var log strings.Builder
	log.WriteString("time,key,size\n")
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(lines) {
		log.WriteString(strconv.Itoa(1_700_000_000+100*i) + "," + long + "," + strconv.Itoa(i) + "\n")
	}
	r, err := trace.NewReader(strings.NewReader(log.String()), merge)
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	read := int64(0)
	for req, err := range trace.All(r) {
		if err != nil || req.Size != read || req.Key != long {
			t.Fatalf("request %d has the size %d; error %v", read, req.Size, err)
		}
		read++
	}
	if read != lines || !r.Reordered() {
		t.Errorf("read %d of %d; reordered: %v", read, lines, r.Reordered())
	}
}

func TestMergeLeavesAloneWhatIsNoJumpInTime(t *testing.T) {
	for name, times := range map[string][]string{
		"late lines":  {"1700000050", "1700000010", "1700000055", "1700000001"},
		"durations":   {"300", "2", "500", "1"},
		"clocks":      {"23:58:00", "00:01:00", "14:00:00", "02:00:00"},
		"month's end": {"30:23:00:00", "31:23:00:00", "01:00:00:00", "02:00:00:00"},
	} {
		log := "url,size,time\n"
		for i, time := range times {
			log += "/," + strconv.Itoa(i) + "," + time + "\n"
		}
		got := readText(log, merge)
		if len(got.requests) != len(times) || !slices.IsSortedFunc(got.requests, func(a, b trace.Request) int { return int(a.Size - b.Size) }) {
			t.Errorf("%s: got %v, %v", name, got.requests, got.err)
		}
	}
}

func TestOtherFilesAmongLogsAreNamed(t *testing.T) {
	log, want := layoutNamed("combined").write(exchanges(5, 20), "")
	const errorLog = `2024/03/25 12:00:00 [error] 7#7: *1 open() "/srv/a" failed (2: No such file), client: 192.0.2.1, request: "GET /a HTTP/1.1"` + "\n"
	readText(zipped(map[string]string{"access.log": log, "error.log": errorLog}), merge).mustBe(t, want, "left out error.log")
	if got := readText(zipped(map[string]string{"a.log": log, "a.log.gz": gzipped(log)}), merge); !strings.Contains(got.warnings, `"a.log.gz" seems to hold the same requests as "a.log"`) {
		t.Errorf("the warnings are %q", got.warnings)
	}
	if got := readText(zipped(map[string]string{"a.log": log, "b.gz": gzipped(log)[:90]}), merge); !errors.Is(got.err, trace.ErrDamaged) || !strings.Contains(got.err.Error(), "b.gz") {
		t.Errorf("a damaged file gave %v", got.err)
	}
	if got := readText(zipped(map[string]string{"error.log": errorLog}), merge); !errors.Is(got.err, trace.ErrFormat) {
		t.Errorf("no log at all gave %v", got.err)
	}
}

func TestNoTruncatedArchivePassesForWhole(t *testing.T) {
	log, want := layoutNamed("combined").write(exchanges(6, 12), "")
	files := map[string]string{"a": log}
	for name, whole := range map[string]string{"gzip": gzipped(log), "xz": xzed(log), "zstd": zstded(log), "zip": zipped(files), "tar.gz": gzipped(tarred(files))} {
		for size := 1; size < len(whole); size += 1 + len(whole)/400 {
			if got := readText(whole[:size], trace.Config{}); got.err == nil {
				t.Fatalf("%s cut at %d of %d bytes gave %d of %d requests and no error", name, size, len(whole), len(got.requests), len(want))
			}
		}
	}
	if got := readText(gzipped(log)+"\x1f\x00"+gzipped(log)[2:], trace.Config{}); !errors.Is(got.err, trace.ErrDamaged) {
		t.Errorf("a member with a corrupt header gave %v", got.err)
	}
}

func TestATarEndsOnlyAtItsMark(t *testing.T) {
	log, want := layoutNamed("combined").write(exchanges(6, 24), "")
	half := len(log)/2 + strings.IndexByte(log[len(log)/2:], '\n') + 1
	first, second := tarred(map[string]string{"a": log[:half]}), tarred(map[string]string{"b": log[half:]})
	readText(first+strings.Repeat("\x00", 4096)+second, trace.Config{}).mustBe(t, want, "")
	if got := readText(first[:len(first)-1024], trace.Config{}); !errors.Is(got.err, trace.ErrDamaged) {
		t.Errorf("an archive cut after a file gave %v", got.err)
	}
}

func TestZerosThatRotationLeftArePassedOver(t *testing.T) {
	log, want := layoutNamed("combined").write(exchanges(6, 20), "")
	hole, second := strings.Repeat("\x00", 3*trace.MaxLineSize), strings.IndexByte(log, '\n')+1
	readText(hole+log[:second]+hole+log[second:]+hole, trace.Config{}).mustBe(t, want, "")
}

func TestAFileWithNoLinesIsLeftOut(t *testing.T) {
	log, want := layoutNamed("combined").write(exchanges(6, 20), "")
	readText(tarred(map[string]string{"a.log": log, "db": strings.Repeat("x", 2*trace.MaxLineSize)}), merge).mustBe(t, want, "left out ./db")
}

func TestSampleKeepsEveryRequestForSomeKeys(t *testing.T) {
	const keys = 4000
	var log strings.Builder
	for i := range 2 * keys {
		log.WriteString(oracleRecord(uint64(i%keys), 1, -1))
	}
	got := readText(log.String(), trace.Config{Sample: 0.25})
	half := len(got.requests) / 2
	if half < 900 || half > 1100 || !slices.Equal(got.requests[:half], got.requests[half:]) || got.stats.Requests != 2*keys {
		t.Errorf("kept %d requests; stats %+v, error %v", len(got.requests), got.stats, got.err)
	}
}

// endless is a log that goes on for ever, and calls a function at each read.
type endless struct {
	line   string
	onRead func()
}

func (e endless) Read(p []byte) (int, error) {
	e.onRead()
	return copy(p, strings.Repeat(e.line, len(p)/len(e.line))), nil
}

func TestReadingStopsWithItsContextWhileEveryLineIsSkipped(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	reads := 0
	log := endless{`a - - [25/Mar/2024:12:00:00 +0000] "GET /" 404 1` + "\n", func() {
		if reads++; reads == 10 {
			cancel()
		}
	}}
	if got := drain(trace.OpenAll(ctx, trace.Config{}, trace.Input{Reader: log})); !errors.Is(got.err, context.Canceled) {
		t.Errorf("got %v", got.err)
	}
}

func TestMaxPerFileEndsAnEndlessLog(t *testing.T) {
	log := endless{`a - - [25/Mar/2024:12:00:00 +0000] "GET /" 200 1` + "\n", func() {}}
	if got := drain(trace.NewReader(log, trace.Config{MaxPerFile: 3, Merge: true})); got.err != nil || len(got.requests) != 3 {
		t.Errorf("got %d requests and %v", len(got.requests), got.err)
	}
}
