package disk

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
)

const (
	victimDirVariable = "COOPCACHE_TEST_VICTIM_DIR"
	victimWorkers     = 4
	victimKeys        = 2000
)

func victimConfig(dir string) Config {
	return Config{Dir: dir, MaxBytes: 4 << 20, MaxMemoryBytes: 256 << 10, FlushInterval: 20 * time.Millisecond}
}

// stampedValue is the only value that a key has under a version.
func stampedValue(key string, version uint64) []byte {
	return valueOf(fmt.Sprint(key, version), 100+int(version*7919%8000))
}

// runVictim is the process that gets killed. Each worker has keys of its own,
// and prints each write once it is acknowledged. A write's number is its
// version; a deleted key may come back only under a higher one.
func runVictim(dir string) {
	exitOn := func(err error) {
		if err != nil && !errors.Is(err, coopcache.ErrNotFound) {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
	}
	var round uint64
	_, err := fmt.Scanln(&round)
	exitOn(err)
	s, err := Open(victimConfig(dir))
	exitOn(err)
	for worker := range victimWorkers {
		go func() {
			rng := rand.New(rand.NewPCG(round, uint64(worker)))
			for number := round << 32; ; number++ {
				i := rng.IntN(victimKeys/victimWorkers)*victimWorkers + worker
				key := pageKey(i)
				switch op := rng.IntN(10); {
				case op < 5:
					exitOn(s.Put(ctx, key, coopcache.Object{Value: stampedValue(key, number), Version: number}))
				case op < 6:
					exitOn(s.Delete(ctx, key))
				default:
					_, err := s.Get(ctx, key)
					exitOn(err)
					continue
				}
				fmt.Println(i, number)
			}
		}()
	}
	_, _ = io.Copy(io.Discard, os.Stdin) // ends with the test, should that die first
	os.Exit(1)
}

// killVictim kills a victim after some writes, and notes every one that it acknowledged.
func killVictim(t *testing.T, dir string, round, writes int, acknowledged map[int]uint64) {
	cmd := exec.CommandContext(t.Context(), os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), victimDirVariable+"="+dir), os.Stderr
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	fmt.Fprintln(in, round)
	for lines := bufio.NewScanner(out); lines.Scan(); {
		var i int
		var number uint64
		_, err := fmt.Sscan(lines.Text(), &i, &number)
		must(t, err)
		acknowledged[i] = number
		if writes--; writes == 0 {
			if _, err := Open(victimConfig(dir)); !errors.Is(err, ErrLocked) {
				t.Errorf("Open beside a running process: %v, want ErrLocked", err)
			}
			must(t, cmd.Process.Kill())
		}
	}
	if err := cmd.Wait(); writes > 0 {
		t.Fatalf("the process ended by itself: %v", err)
	}
}

func TestKillUnderLoadGivesNoWrongByteAndUndoesNoDelete(t *testing.T) {
	kills := 20
	if testing.Short() {
		kills = 2
	}
	dir := t.TempDir()
	rng := rand.New(rand.NewPCG(1, 1))
	acknowledged := map[int]uint64{}
	hits := 0
	for round := 1; round <= kills; round++ {
		killVictim(t, dir, round, 300+rng.IntN(900), acknowledged)
		s := openOn(t, nil, victimConfig(dir))
		for i := range victimKeys {
			obj, err := s.Get(ctx, pageKey(i))
			if errors.Is(err, coopcache.ErrNotFound) {
				continue
			}
			must(t, err)
			hits++
			if obj.Version < acknowledged[i] {
				t.Fatalf("kill %d: object %d is back at version %d after write %d", round, i, obj.Version, acknowledged[i])
			}
			if !bytes.Equal(obj.Value, stampedValue(pageKey(i), obj.Version)) {
				t.Fatalf("kill %d: object %d has wrong bytes", round, i)
			}
		}
		must(t, s.Close())
	}
	t.Logf("%d kills; %d objects survived and were checked", kills, hits)
	if hits == 0 {
		t.Error("no object survived")
	}
}
