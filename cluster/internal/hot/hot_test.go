package hot

import (
	"strconv"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/vclock"
)

func newCopies(maxBytes int64) *Copies {
	return New(run.New(run.Settings{Clock: vclock.New(time.Unix(1e9, 0))}), maxBytes, time.Minute)
}

func TestPrefetchedCopiesTakeAtMostAQuarterFromThoseThatWereRead(t *testing.T) {
	h, obj := newCopies(100), coopcache.Object{Version: 1}
	for i := range 300 {
		h.Add(strconv.Itoa(i), obj, 1, 0, i >= 100)
	}
	if objects, bytes := h.Size(); objects != 100 || bytes != 100 || h.unreadBytes != 25 {
		t.Fatalf("%d copies in %d bytes, of which %d are unread; want 100, 100 and 25", objects, bytes, h.unreadBytes)
	}
	h.Get("299", 0)
	news := h.Add("299", obj, 1, 0, true)
	if h.Get("299", 0); news || h.Counts.PrefetchHits.Load() != 1 || h.unreadBytes != 24 {
		t.Error("a copy that has been read must stay so, even if it is prefetched again")
	}
}
