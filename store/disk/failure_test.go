package disk

import (
	"bytes"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
)

func TestFailingDiskLeavesTheMemoryServing(t *testing.T) {
	for _, cause := range []error{errIO, errFull} {
		var log bytes.Buffer
		dir := newFaultDir()
		s := openOn(t, dir, Config{MaxMemoryBytes: 256 << 10, Manual: true, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		dir.setHook(failing(cause, "create", "write", "sync", "truncate", "remove", "read"))
		putPages(t, s, 0, 1000, 2000)
		wantAll(t, s, 950, 1000, 2000)
		must(t, s.Delete(ctx, pageKey(999)))
		if err := s.Flush(ctx); !errors.Is(err, cause) {
			t.Errorf("Flush: %v, want %v", err, cause)
		}
		if st := s.Stats(); st.Dropped == 0 || st.WriteErrors == 0 || st.MemoryBytes > 256<<10 {
			t.Errorf("want drops and errors counted, and the memory bounded: %+v", st)
		}
		if text := log.String(); strings.Count(text, "level=ERROR") != 1 || !strings.Contains(text, cause.Error()) {
			t.Errorf("want one error that names the cause, got:\n%s", text)
		}

		dir.setHook(nil)
		wantAll(t, reopened(t, s), 950, 999, 2000)
	}
}

func TestFullFileSystemIsTreatedAsAFullStore(t *testing.T) {
	dir := newFaultDir()
	dir.room = 2 << 20
	s := openOn(t, dir, Config{MaxBytes: 8 << 20, MaxMemoryBytes: 64 << 10, Manual: true})
	putPages(t, s, 0, 3000, 2000)
	wantAll(t, reopened(t, s), 2600, 3000, 2000)
}

func TestDeleteIsDurableOnAFullOrFailingDisk(t *testing.T) {
	for name, hook := range map[string]func(op, name string) error{
		"no room even to overwrite": failing(errFull, "write", "create"),
		"writes fail":               failing(errIO, "write", "truncate"),
		"files cannot be synced": func(op, name string) error {
			if op == "sync" && name != "" {
				return errIO
			}
			return nil
		},
	} {
		dir := newFaultDir()
		s := openOn(t, dir, Config{Manual: true})
		putPages(t, s, 0, 100, 1000)
		s = reopened(t, s)
		dir.setHook(hook)
		must(t, s.Delete(ctx, pageKey(0)))
		if tierOf(t, openOn(t, dir.afterPowerLoss(nil), s.cfg), pageKey(0), 1000) != "" {
			t.Errorf("%s: the deleted object came back", name)
		}
		wantAll(t, s, 1, 100, 1000)

		dir.setHook(nil)
		must(t, s.Flush(ctx))
		if got := missing(t, openOn(t, dir.afterPowerLoss(nil), s.cfg), 0, 100, 1000); !slices.Equal(got, []int{0}) {
			t.Errorf("%s: once the disk works again, a crash loses %v", name, got)
		}
	}
}

func TestDeleteFailsUntilItCanBeMadeDurable(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{Manual: true})
	put(t, s, "k", 10)
	must(t, s.Flush(ctx))
	dir.setHook(failing(errIO, "write", "sync", "truncate", "remove"))
	for range 2 {
		if err := s.Delete(ctx, "k"); !errors.Is(err, errIO) || tierOf(t, s, "k", 10) != "" {
			t.Fatalf("Delete: %v, want the disk's error and the object gone", err)
		}
	}
	dir.setHook(nil)
	must(t, s.Delete(ctx, "k"))
	if tierOf(t, openOn(t, dir.afterPowerLoss(nil), s.cfg), "k", 10) != "" {
		t.Error("the deleted object came back")
	}
}

func TestStalledDiskHoldsPutsUpOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := newFaultDir()
		s := openOn(t, dir, Config{MaxMemoryBytes: 256 << 10})
		defer block(dir, "write")()
		start := time.Now()
		putPages(t, s, 0, 1000, 2000)
		if waited := time.Since(start); waited != maxWriterWait {
			t.Errorf("the Puts waited %v, want %v", waited, maxWriterWait)
		}
		if st := s.Stats(); st.Dropped == 0 || st.MemoryBytes > (256+2*64)<<10 {
			t.Errorf("want drops, and the memory bounded: %+v", st)
		}
		if tierOf(t, s, pageKey(999), 2000) != coopcache.TierMemory {
			t.Error("the newest object is not in memory")
		}
	})
}

// Every byte of every file in turn, on a store with a deleted and a replaced object.
func TestFlippedBitCostsAtMostOneCluster(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{Manual: true})
	keys := []string{"a/1", "a/2", "a/deleted", "b/1", "b/2", "b/replaced"}
	for _, key := range keys {
		put(t, s, key, 8)
	}
	must(t, s.Flush(ctx))
	must(t, s.Delete(ctx, "a/deleted"))
	put(t, s, "b/replaced", 9)
	must(t, s.Close())

	clusters := []string{"a/1 a/2", "b/1 b/2", "b/replaced"}
	for name, file := range dir.files {
		for at := range file.durable {
			if at%pageBytes > 400 && at%97 != 0 { // padding and empty slots
				continue
			}
			file.durable[at] ^= 1 << (at % 8)
			damaged := openOn(t, dir.afterPowerLoss(nil), s.cfg)
			file.durable[at] ^= 1 << (at % 8)

			var lost []string
			for _, key := range keys {
				size := 8
				if key == "b/replaced" {
					size = 9
				}
				if hit := tierOf(t, damaged, key, size) != ""; hit && key == "a/deleted" {
					t.Fatalf("%s, byte %d: the deleted object came back", name, at)
				} else if !hit && key != "a/deleted" {
					lost = append(lost, key)
				}
			}
			if !slices.ContainsFunc(clusters, func(c string) bool { return strings.Contains(c, strings.Join(lost, " ")) }) {
				t.Fatalf("%s, byte %d: lost %q", name, at, lost)
			}
			if len(lost) > 0 && damaged.Stats().Damaged == 0 {
				t.Fatalf("%s, byte %d: the damage was not counted", name, at)
			}
			must(t, damaged.Close())
		}
	}
}
