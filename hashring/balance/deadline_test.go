package balance

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/vclock"
)

// An expiring context reaches its deadline when it is cancelled.
type expiring struct{ context.Context }

func (e expiring) Err() error {
	if e.Context.Err() != nil {
		return context.DeadlineExceeded
	}
	return nil
}

func TestCacheThatOutlastsADeadlineIsTheLastChoice(t *testing.T) {
	stalled := make(chan struct{})
	cache := func(name string) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			if req.Header.Get("Stall") != "" {
				stalled <- struct{}{}
				<-req.Context().Done()
			}
			echo(name).ServeHTTP(w, req)
		})
	}
	clock := vclock.New(time.Unix(0, 0))
	r := routerOver(t, RouterConfig{NoDirect: true, Clock: clock}, listen(t, cache("0")), listen(t, cache("1")))
	url := homedAt(r.chooser.layout, 0)
	wantCache := func(when, name string) {
		t.Helper()
		if got := get(r, url); !strings.HasPrefix(got, name+" ") {
			t.Errorf("%s: got %q; want cache %s", when, got, name)
		}
	}
	outlast := func(meanwhile func()) {
		ctx, expire := context.WithCancel(context.Background())
		req, _ := http.NewRequestWithContext(expiring{ctx}, http.MethodGet, url, nil)
		req.Header.Set("Stall", "1")
		go func() {
			<-stalled
			clock.Advance(time.Second)
			meanwhile()
			expire()
		}()
		if got := bodyOf(r.RoundTrip(req)); !strings.HasPrefix(got, "error") {
			t.Errorf("got %q", got)
		}
	}

	outlast(func() { get(r, url) })
	wantCache("it answered another request meanwhile", "0")
	outlast(func() {})
	wantCache("it answered nothing", "1")
	clock.Advance(5 * time.Second)
	wantCache("after RetryAfter", "0")
	outlast(func() {})
	outlast(func() {})
	wantCache("a slow URL has been to every cache", "0")
}
