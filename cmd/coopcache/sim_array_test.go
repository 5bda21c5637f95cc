package main

import (
	"errors"
	"runtime"
	"strings"
	"testing"
)

func TestSimRunsEachArrayWithEachDisk(t *testing.T) {
	out := mustSimulate(t, simLog, "-trace - -size 1KiB -copies 1,2 -placer ring -hash-by host -local off "+
		"-disk-size 1MiB -disk-buffer 100% -grouping none,dynamic -cluster-size 4KiB,8KiB -json")
	for text, want := range map[string]int{
		`"scheme":"array"`: 6, `"policy":"none"`: 6, `"placer":"ring","hash_by":"host"`: 6, `"hits":2,"hit_bytes"`: 6,
		`"copies":1`: 3, `"grouping":"none"`: 2, `"cluster_size":8192`: 2, `"scheme":"backup"`: 0,
	} {
		if got := strings.Count(out, text); got != want {
			t.Errorf("%s comes %d times, want %d", text, got, want)
		}
	}
}

func TestSimArrayTablesAreTheSameAtAnyGOMAXPROCS(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	output := func(procs int) string {
		runtime.GOMAXPROCS(procs)
		return mustSimulate(t, "", "-scheme single,array -policy lru -requests 500 -objects 50 -embedded 3 -rate 5 -size 5% -disk-size 8MiB -event 50%:crash:1 -event 70%:join:2")
	}
	first := output(1)
	if first != output(4) {
		t.Error("one seed gave two outputs")
	}
	for _, text := range []string{"single static 64KiB", "array 4/2 tulip local=on static 64KiB", "bytes read", "busiest"} {
		if !strings.Contains(first, text) {
			t.Errorf("no %q in:\n%s", text, first)
		}
	}
}

func TestSimArrayAndDiskErrorsNameTheirCause(t *testing.T) {
	for args, says := range map[string]string{
		"-members 0":                                    `-members has "0"`,
		"-scheme array -copies 5":                       "from 1 to 4",
		"-scheme single -copies 2":                      "-copies is for",
		"-placer modulo":                                `-placer has "modulo"`,
		"-hash-by port":                                 `-hash-by has "port"`,
		"-local yes":                                    "[on objects off]",
		"-local-share 100%":                             `-local-share is "100%"`,
		"-local-age 0":                                  "a time above 0",
		"-grouping static":                              "-grouping needs -disk-size",
		"-disk-size 1KiB":                               "at least 256KiB",
		"-disk-size 1GiB -stations 3":                   "not backup",
		"-disk-size 1GiB -grouping best":                `-grouping has "best"`,
		"-disk-size 1GiB -cluster-size 2MiB":            "4KiB to 1MiB",
		"-disk-size 1GiB -disk-buffer 5":                "want a percentage",
		"-disk-size 1GiB -disk-buffer 100% -policy lru": "-policy needs",
		"-disk-size 1GiB -disk-seek -1s -requests 9":    "Seek is -1s",
	} {
		if out, err := simulate(t, "", args); out != "" || !errors.As(err, new(usageError)) || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: got %q and %v; want only a usage error that says %q", args, out, err, says)
		}
	}
}
