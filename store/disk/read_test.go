package disk

import (
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"unsafe"
	"weak"
)

func TestCrowdSharesTheReadOfAnObjectThatMemoryCannotHold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size, crowd = 100 << 10, 2 * maxAttempts
		dir := newFaultDir()
		s := openOn(t, dir, Config{MaxMemoryBytes: 64 << 10, Manual: true})
		put(t, s, "large", size)
		step := make(chan struct{})
		dir.setHook(func(op, _ string) error {
			if op == "read" {
				<-step
			}
			return nil
		})
		var wg sync.WaitGroup
		for range crowd {
			wg.Go(func() {
				if obj, err := s.Get(ctx, "large"); err != nil || len(obj.Value) != size {
					t.Errorf("got %d bytes, %v", len(obj.Value), err)
				}
			})
		}
		for range crowd { // each read lasts until all the others wait for it
			synctest.Wait()
			select {
			case step <- struct{}{}:
			default:
			}
		}
		wg.Wait()
		if st := s.Stats(); st.Reads != 1 || st.DiskHits != crowd {
			t.Errorf("%d reads gave %d hits, want 1 and %d", st.Reads, st.DiskHits, crowd)
		}
	})
}

func TestReadersAppendsDoNotMeet(t *testing.T) {
	s := openOn(t, newFaultDir(), Config{Manual: true})
	put(t, s, "k", 1)
	s = reopened(t, s)
	first, _ := s.Get(ctx, "k")
	second, _ := s.Get(ctx, "k")
	if a, b := append(first.Value, 'a'), append(second.Value, 'b'); string(a) != "ka" || string(b) != "kb" {
		t.Errorf("the readers made %q and %q", a, b)
	}
}

func TestKeyDoesNotKeepTheTextThatItWasCutFrom(t *testing.T) {
	s := openOn(t, newFaultDir(), Config{Manual: true})
	text := strings.Repeat("a/b ", 1<<16)
	kept := weak.Make(unsafe.StringData(text))
	put(t, s, text[:3], 10)
	if runtime.GC(); kept.Value() != nil {
		t.Error("a key of 3 bytes keeps 256 KiB in memory")
	}
}
