//go:build unix

package main

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
)

func TestEveryObjectHitsAgainAfterACleanStop(t *testing.T) {
	const objects = 300 // more than memory holds
	origin := startCountingOrigin(t)
	args := []string{"-memory", "1MiB", "-disk", t.TempDir(), "-disk-size", "64MiB"}
	first := startProxy(t, origin.URL, args...)
	origin.pass(t, objects, first)
	first.stop()

	second := startProxy(t, origin.URL, args...)
	if misses := origin.pass(t, objects, second); misses != 0 {
		t.Fatalf("%d of %d objects came from the origin again", misses, objects)
	}
	if s := second.status(); s.Disk.DiskHits == 0 || s.Memory.Bytes+s.Disk.MemoryBytes > 1<<20 {
		t.Fatalf("want hits on disk, and memory within its budget: %+v, %+v", s.Memory, s.Disk)
	}
}

func TestStopIsCleanAfterTheDisksDirectoryIsRemoved(t *testing.T) {
	origin, dir := startCountingOrigin(t), filepath.Join(t.TempDir(), "disk")
	proxy := startProxy(t, origin.URL, "-disk", dir)
	proxy.addr("listen")
	if err := os.RemoveAll(dir); err != nil {
		t.Fatal(err)
	}
	origin.pass(t, 3, proxy)
	proxy.stop()
}

func TestKillUnderLoadLeavesNoWrongBodyAndUndoesNoPurge(t *testing.T) {
	const objects, workers = 120, 4
	kills := 20
	if testing.Short() {
		kills = 2
	}
	origin := startChangingOrigin(t, objects)
	args := []string{"-memory", "1MiB", "-disk", t.TempDir(), "-disk-size", "16MiB"}
	proxy := startProxy(t, origin.URL, args...)
	var survivors int64
	for kill := range kills {
		listen, admin := proxy.url("listen", ""), proxy.url("admin", "")
		var load sync.WaitGroup
		var done atomic.Int64
		for worker := range workers {
			load.Go(func() {
				random := rand.New(rand.NewPCG(uint64(kill), uint64(worker)))
				for err := error(nil); err == nil; done.Add(1) {
					if n := random.IntN(objects/workers)*workers + worker; random.IntN(8) == 0 {
						err = origin.change(admin, n)
					} else {
						err = origin.read(t, listen, n)
					}
				}
			})
		}
		testenv.Eventually(t, "the load is under way", func() bool { return done.Load() > 150 })
		proxy.kill()
		load.Wait()

		proxy = startProxy(t, origin.URL, args...)
		before := origin.requests.Load()
		origin.readAll(t, proxy)
		survivors += objects - (origin.requests.Load() - before)
	}
	t.Logf("%d of %d reads after %d kills were hits", survivors, kills*objects, kills)
	if survivors == 0 && !testing.Short() {
		t.Fatal("nothing survived a kill, so nothing was shown")
	}
}

func TestLockedOrForeignDirectoryIsRefusedAndLeftAlone(t *testing.T) {
	origin := startCountingOrigin(t)
	locked, foreign := t.TempDir(), filepath.Dir(writeSecret(t, "someone's file"))
	startProxy(t, origin.URL, "-disk", locked).addr("listen")
	for _, command := range []string{"station", "serve -origin " + origin.URL} {
		for dir, cause := range map[string]string{locked: "in use", foreign: "not a coopcache store"} {
			var stderr bytes.Buffer
			code := run(t.Context(), append(strings.Fields(command), "-listen", "127.0.0.1:0", "-disk", dir), stdio{err: &stderr})
			if said := stderr.String(); code != 1 || !strings.Contains(said, cause) || !strings.Contains(said, dir) {
				t.Errorf("%s exited with %d and said %q; want %q and the directory", command, code, said, cause)
			}
		}
	}
	if files, err := os.ReadDir(foreign); len(files) != 1 {
		t.Errorf("the foreign directory now holds %v (%v)", files, err)
	}
}

func TestRestartedStationsKeepTheirPlacesAndObjectsAtNewAddresses(t *testing.T) {
	const objects = 200
	origin := startCountingOrigin(t)
	_, entry := startStations(t, 1, "-copies", "1")
	start := func(dir string) *process {
		p := startProcess(t, "station", "-listen", "127.0.0.1:0", "-join", entry[0], "-copies", "1", "-memory", "128KiB", "-disk", dir)
		p.addr("listen")
		return p
	}
	dirs := []string{t.TempDir(), t.TempDir(), t.TempDir()}
	stations := []*process{start(dirs[0]), start(dirs[1]), start(dirs[2])}
	proxy := startProxy(t, origin.URL, "-memory", "64KiB", "-backup", entry[0])
	origin.pass(t, objects, proxy)
	awaitBackups(t, proxy)

	for i, old := range stations {
		old.stop()
		if was, is := old.addr("id"), start(dirs[i]).addr("id"); is != was {
			t.Errorf("station %s came back as %s", was, is)
		}
	}
	if misses := origin.pass(t, objects, proxy); misses != 0 {
		t.Fatalf("%d of %d objects were lost with one copy each: %+v", misses, objects, proxy.status().Backup)
	}
}
