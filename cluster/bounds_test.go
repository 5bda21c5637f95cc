package cluster

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"testing"
	"time"
	"unsafe"
	"weak"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// wantOwnRoom checks that an append to one value shows in no other.
func (a *array) wantOwnRoom(results ...result) {
	a.Helper()
	var grown [][]byte
	for i, r := range results {
		a.must(r.err)
		grown = append(grown, append(r.obj.Value, byte(i)))
	}
	for i, value := range grown {
		if last := int(value[len(value)-1]); last != i {
			a.Errorf("caller %d appended over caller %d", last, i)
		}
	}
}

func TestWaitersCannotAppendOverEachOther(t *testing.T) {
	inArray(t, 1, nil, func(a *array) {
		a.wantOwnRoom(a.crowd(3, "k", func(context.Context, string) (coopcache.Object, error) {
			pass(100 * time.Millisecond)
			return coopcache.Object{Value: make([]byte, 1, 8)}, nil
		}, "a")...)
	})
}

func TestReadersOfAPrefetchedCopyCannotAppendOverEachOther(t *testing.T) {
	inArray(t, 1, grouped(func() {}), func(a *array) {
		a.putAll("v", "page", "image")
		client := a.start("client", asClient)
		a.wantValue("page", "v", "client")
		a.until("the image has come", func() bool { return client.Stats().Prefetched == 1 })
		a.wantOwnRoom(a.crowd(2, "image", a.load, "client")...)
	})
}

func TestJournalLetsGoOfWhatAKeyWasCutFrom(t *testing.T) {
	inArray(t, 1, nil, func(a *array) {
		text := strings.Repeat("k", 1<<20)
		held := weak.Make(unsafe.StringData(text))
		a.must(a.node("a").Delete(a.Context(), text[:8]))
		if runtime.GC(); held.Value() != nil {
			a.Error("a key of 8 bytes keeps a megabyte alive")
		}
	})
}

func TestLongTimeoutDoesNotStretchMaxWait(t *testing.T) {
	inArray(t, 2, func(c *Config) { c.MaxWait, c.Timeout = time.Second, time.Minute }, func(a *array) {
		callErrors := func() int64 { return a.sum(func(s Stats) int64 { return s.CallErrors }) }
		key, before := a.keyOf("a"), callErrors()
		holder := a.begin(a.Context(), "a", key, a.slowly(9*time.Second, "late", nil))
		for _, id := range a.ids() {
			if took := timed(func() { a.crowd(2, key, a.load, id) }); took > 1100*time.Millisecond {
				a.Errorf("%s waited %v", id, took)
			}
		}
		<-holder
		if errs := callErrors() - before; errs != 0 {
			a.Errorf("%d calls were held against a peer", errs)
		}
	})
}

func TestMaxWaitHoldsWithoutAnOwner(t *testing.T) {
	inArray(t, 3, func(c *Config) { c.MaxWait = 200 * time.Millisecond }, func(a *array) {
		a.net.Isolate("a")
		n := a.node("a")
		a.until("a is cut off", func() bool { s := n.Stats(); return s.CutOff == 1 && s.MembersUp == 1 })
		pass(n.cfg.VouchTime - n.run.Now()%n.cfg.VouchTime) // callers share within one VouchTime
		holder := a.begin(a.Context(), "a", "k", a.slowly(time.Second, "", errBroken))
		took := timed(func() { a.wantResults(a.crowd(2, "k", a.load, "a"), "value of k", 3) })
		if s := n.Stats(); took != n.cfg.MaxWait || s.Waits != 2 || s.WaitsExpired != 2 {
			a.Errorf("waited %v, in %d waits of which %d expired", took, s.Waits, s.WaitsExpired)
		}

		pass(700 * time.Millisecond) // the holder is past MaxWait, and still has its lease
		if r := a.crowd(1, "k", a.load, "a")[0]; !errors.Is(r.err, errBroken) {
			a.Errorf("a late waiter got %q, %v; want the holder's error", r.obj.Value, r.err)
		}
		<-holder
	})
}

var errBroken = errors.New("the origin is broken")

func TestHighestVersionLeavesRoomForLaterCopies(t *testing.T) {
	inArray(t, 2, noHot, func(a *array) {
		a.must(a.node("a").Put(a.Context(), "k", coopcache.Object{Version: protocol.MaxVersion - 1}))
		pass(time.Second)
		a.fill()
		a.kill("a")
		a.wantAllHit("after a kill", "b")
	})
}
