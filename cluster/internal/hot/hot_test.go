package hot

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/internal/vclock"
)

func newCopies(maxBytes int64) *Copies {
	return New(run.New(run.Settings{Clock: vclock.New(time.Unix(1e9, 0))}), maxBytes, time.Minute)
}

func (h *Copies) has(key string) bool { return h.Get(key, xxh3.HashString(key), 0, 0) != nil }

func TestPrefetchedCopiesTakeAtMostAQuarterFromThoseThatWereRead(t *testing.T) {
	h, obj := newCopies(100), coopcache.Object{Version: 1}
	for i := range 300 {
		h.Add(strconv.Itoa(i), obj, 1, 0, i >= 100)
	}
	if objects, bytes := h.Size(); objects != 100 || bytes != 100 || h.queues[unread].bytes != 25 {
		t.Fatalf("%d copies in %d bytes, of which %d are unread; want 100, 100 and 25", objects, bytes, h.queues[unread].bytes)
	}
	if !h.has("299") || h.Add("299", obj, 1, 0, true) || !h.has("299") || h.PrefetchHits.Load() != 1 || h.queues[unread].bytes != 24 {
		t.Error("a copy that has been read must stay so, even if it is prefetched again")
	}
}

func TestCopiesInUseAndPinnedOnesOutlastAScan(t *testing.T) {
	h, obj := newCopies(100), coopcache.Object{Version: 1}
	h.Add(pinned.Prefix+"list", obj, 1, 0, false)
	h.Add("popular", obj, 1, 0, false)
	for i := range 10_000 {
		if h.Add(strconv.Itoa(i), obj, 1, 0, false); i%50 == 0 && !h.has("popular") {
			t.Fatalf("it was evicted after %d others", i)
		}
	}
	if !h.has(pinned.Prefix+"list") || h.has("0") || !h.has("9999") {
		t.Error("want the pinned copy and the newest, and not the oldest")
	}
}

func TestReaderNeverFindsARemovedCopyWhileTheTableGrows(t *testing.T) {
	h := newCopies(1 << 30)
	var removed atomic.Int64 // the even keys under this
	var reader sync.WaitGroup
	const keys = 20_000
	reader.Go(func() {
		for upTo := removed.Load(); upTo < keys; upTo = removed.Load() {
			if i := rand.Int64N(upTo/2+1) * 2; i < upTo && h.has(fmt.Sprint(i)) {
				t.Errorf("key %d is back", i)
			}
		}
	})
	for i := range int64(keys) {
		if h.Add(fmt.Sprint(i), coopcache.Object{Version: 1}, 1, 0, false); i%2 == 1 {
			h.Remove(fmt.Sprint(i-1), 1)
			removed.Store(i + 1)
		}
	}
	reader.Wait()
	for i := range keys {
		if h.has(fmt.Sprint(i)) != (i%2 == 1) {
			t.Fatalf("key %d: held is %t", i, i%2 == 0)
		}
	}
}
