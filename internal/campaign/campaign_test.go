package campaign

import (
	"bufio"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/zeebo/xxh3"
)

var (
	seedsFlag      = flag.String("seeds", "", "a seed, or a `range` such as 1-5000")
	transcriptFlag = flag.String("transcript", "", "`file` for the transcripts of those seeds")
	digestsFlag    = flag.String("digests", "", "`file` for a hash of each seed's transcript")
)

// seeds returns the range of -seeds, or else 1 to usual, or to 2 under -short.
func seeds(t *testing.T, usual uint64) (first, last uint64) {
	if testing.Short() {
		usual = 2
	}
	if *seedsFlag == "" {
		return 1, usual
	}
	from, to, isRange := strings.Cut(*seedsFlag, "-")
	if !isRange {
		to = from
	}
	first, fromErr := strconv.ParseUint(from, 10, 63)
	last, toErr := strconv.ParseUint(to, 10, 63)
	if fromErr != nil || toErr != nil || last < first {
		t.Fatalf("-seeds is %q; want a number, or a range such as 1-5000", *seedsFlag)
	}
	return first, last
}

// output returns a writer to the file at path, or nil if path is empty.
func output(t *testing.T, path string) io.Writer {
	if path == "" {
		return nil
	}
	file, err := os.Create(path)
	if err != nil {
		t.Fatal(err)
	}
	buffered := bufio.NewWriter(file)
	t.Cleanup(func() {
		if err := errors.Join(buffered.Flush(), file.Close()); err != nil {
			t.Error(err)
		}
	})
	return buffered
}

// mustHappen is what a few dozen seeds have to show, or they have tested too little.
var mustHappen = []string{
	"disk hits", "backup hits", "peer hits", "hot hits", "lies told", "lies seen through",
	"URL purges under faults", "tag purges under faults", "unsafe requests under faults", "purges that failed", "writes caught up",
	"ranges", "variants", "revalidations", "collapsed requests", "repairs of bodies", "copies restored", "reads after recovery",
	"list purges under faults", "soft purges under faults", "reads that the origin failed", "stale responses in place of the origin",
	string(answersErrors), string(hangs), string(fallsSilent), string(cutsBodies), string(changesFiles), string(ignoresRanges),
	"crashes", "disk writes lost", "restarts", "freezes", "partitions", "spells of loss", "spells of delay", "station crashes",
}

func TestStackSurvivesFaults(t *testing.T) {
	const usual = 30
	first, last := seeds(t, usual)
	transcripts, digests := output(t, *transcriptFlag), output(t, *digestsFlag)
	total, failed := result{counts: map[string]int64{}}, 0
	for seed := first; seed <= last; seed++ {
		r := run(t, seed, plant{}, transcripts)
		if len(r.failures) > 0 {
			failed++
			t.Errorf("seed %d: %s: %s\n%d failures in all; replay with -run Survives -seeds %[1]d -transcript FILE",
				seed, r.failures[0].kind, r.failures[0].text, len(r.failures))
		}
		if digests != nil {
			fmt.Fprintf(digests, "%d %016x\n", seed, r.digest)
		}
		for name, n := range r.counts {
			total.counts[name] += n
		}
		total.slowest = max(total.slowest, r.slowest)
	}
	t.Logf("%d of %d seeds failed; the slowest call took %v", failed, last-first+1, total.slowest.Round(time.Millisecond))
	for _, name := range slices.Sorted(maps.Keys(total.counts)) {
		t.Logf("%10d %s", total.counts[name], name)
	}
	for _, name := range mustHappen {
		if total.counts[name] == 0 && last-first+1 >= usual {
			t.Errorf("there were no %s", name)
		}
	}
}

// Under the race detector the other process is built without it, so the two ways
// of running the tests compare all three settings between them.
func TestSeedsReplayInAnotherProcess(t *testing.T) {
	first, last := seeds(t, 3)
	dir, binary := t.TempDir(), must(os.Executable())
	if raceEnabled() {
		binary = must(build(dir, false))
	}
	path := filepath.Join(dir, "digests")
	other := exec.Command(binary, "-test.run=Survives", fmt.Sprintf("-seeds=%d-%d", first, last), "-digests", path)
	other.Env = append(os.Environ(), "GOMAXPROCS=4")
	out, _ := other.CombinedOutput() // a seed that fails must replay too
	digests, err := os.ReadFile(path)
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	same, distinct := 0, map[uint64]bool{}
	for seed := first; seed <= last; seed++ {
		var text bytes.Buffer
		run(t, seed, plant{}, &text)
		digest := xxh3.Hash(text.Bytes())
		if distinct[digest] = true; slices.Contains(strings.Split(string(digests), "\n"), fmt.Sprintf("%d %016x", seed, digest)) {
			same++
		} else {
			t.Errorf("seed %d has another transcript in the other process", seed)
		}
	}
	if t.Logf("%d of %d seeds replayed exactly", same, last-first+1); len(distinct) != int(last-first+1) {
		t.Errorf("there were only %d different transcripts", len(distinct))
	}
}
