package cluster

import (
	"context"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
)

// wantDisowned kills a member just after it has stored a key, deletes the key, and
// starts the member with a true clock once the journals' window has passed.
func (a *array) wantDisowned(id string, store func(key string)) {
	a.Helper()
	key := a.keyOf(id)
	store(key)
	a.kill(id)
	a.must(a.node(a.ids()[0]).Delete(a.Context(), key))
	pass(10 * time.Second)
	a.start(id)
	a.settle()
	a.wantValue(key, "", a.ids()...)
}

func (a *array) fetchAt(id, key string) {
	a.Helper()
	_, err := a.node(id).Fetch(a.Context(), key, a.load)
	a.must(err)
}

func (a *array) restartFast(id string) {
	a.stop(id)
	a.start(id, skewBy(time.Hour))
	a.settle()
}

func TestKilledMemberDisownsItsDiskThoughItsClockWasFast(t *testing.T) {
	for _, size := range []int{3, 9} {
		inArray(t, size, disks(), func(a *array) {
			byRank := a.node("a").dir.View().ByRank
			id := byRank[size-1].ID // of nine, no witness
			a.restartFast(id)
			a.wantDisowned(id, func(key string) { a.fetchAt(id, key) })
		})
	}
}

func TestKilledMemberDisownsWhatItStoredWhileCutOff(t *testing.T) {
	inArray(t, 3, disks(), func(a *array) {
		a.restartFast("c")
		a.wantDisowned("c", func(key string) {
			_, err := a.node("c").Fetch(a.Context(), key, func(context.Context, string) (coopcache.Object, error) {
				a.net.Isolate("c")
				pass(10 * time.Second)
				return object("old"), nil
			})
			a.must(err)
			a.net.Heal()
		})
	})
}

func TestKilledMemberDisownsItsDiskWhileVersionsRunAheadOfEveryClock(t *testing.T) {
	inArray(t, 3, disks(), func(a *array) {
		a.restartFast("a")
		a.stop("a")
		a.start("a")
		a.settle()
		a.wantDisowned("c", func(key string) {
			for range 10_000 { // as so many loads would
				a.node("c").run.Versions.Next()
			}
			a.fetchAt("c", key)
		})
	})
}
