package cluster

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
)

// A transcript is what a node has logged.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *transcript) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *transcript) tune(c *Config) { c.Logger = slog.New(slog.NewTextHandler(l, nil)) }

func (l *transcript) want(t *testing.T, phrase string, times int) {
	t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	if got := strings.Count(l.text.String(), phrase); got != times {
		t.Errorf("%q was logged %d times, want %d, in:\n%s", phrase, got, times, &l.text)
	}
}

func TestNodeThatNeverFindsAQuorumSaysSoOnce(t *testing.T) {
	inArray(t, 1, nil, func(a *array) {
		var log transcript
		a.setListOf("x", Addrs("x", "y", "z"))
		a.start("x", log.tune)
		pass(time.Second)
		log.want(a.T, "is cut off", 0)
		pass(time.Minute)
		log.want(a.T, "is cut off", 1)
	})
}

func TestMemberThatStartsLateUnderAnotherIDIsNamedOnce(t *testing.T) {
	inArray(t, 1, nil, func(a *array) {
		var log transcript
		a.setListOf("x", Static{{ID: "x"}, {ID: "why", Addr: "y"}})
		a.setListOf("y", Addrs("x", "y"))
		a.start("x", log.tune)
		pass(time.Minute)
		a.start("y")
		pass(time.Minute)
		log.want(a.T, "member=why its_id=y", 1)
	})
}

func TestStoreThatWasNotClosedIsReported(t *testing.T) {
	inArray(t, 1, nil, func(a *array) {
		memory, err := store.NewMemory(store.Config{})
		a.must(err)
		a.must(memory.Put(context.Background(), "left over", coopcache.Object{}))
		var log transcript
		a.setListOf("x", Addrs("x"))
		for range 2 { // the second run finds the record of the first
			a.start("x", log.tune, func(c *Config) { c.Store = memory })
			pass(time.Second)
			a.must(a.remove("x").Close())
			a.net.Crash("x")
			log.want(a.T, "no record of a clean Close", 1)
		}
	})
}
