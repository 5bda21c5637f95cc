package balance

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/internal/vclock"
)

func listen(t *testing.T, h http.Handler) *httptest.Server {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s
}

// echo answers with its name and what it was sent.
func echo(name string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		fmt.Fprintf(w, "%s %s %s %s", name, req.Host, req.RequestURI, body)
	})
}

var hangUp = http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })

// routerOver returns a router that knows the servers as caches "0", "1", …, and never asks a directory.
func routerOver(t *testing.T, cfg RouterConfig, servers ...*httptest.Server) *Router {
	for i, s := range servers {
		cfg.Members = append(cfg.Members, coopcache.Member{ID: fmt.Sprint(i), Addr: s.URL})
	}
	cfg.Directory, cfg.Manual, cfg.Timeout = servers[0].URL, true, time.Minute
	return closing(NewRouter(cfg))(t)
}

// homedAt returns a URL whose home is the given cache.
func homedAt(l *layout, cache int) string {
	for i := 0; ; i++ {
		if url := fmt.Sprint("http://www.example/", i); l.homes[slotOf(url)] == cache {
			return url
		}
	}
}

func bodyOf(resp *http.Response, err error) string {
	if err != nil {
		return "error: " + err.Error()
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return string(body)
}

func get(r *Router, url string) string { return bodyOf((&http.Client{Transport: r}).Get(url)) }

func post(r *Router, url string) string {
	return bodyOf((&http.Client{Transport: r}).Post(url, "text/plain", strings.NewReader("payload")))
}

func TestCacheSeesTheURLAndTheSlotThatTheClientMeant(t *testing.T) {
	cache := listen(t, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		fmt.Fprint(w, req.Host, " ", req.RequestURI, " ", Slot(req))
	}))
	const url = "http://WWW.example:8080/a%2Fb/%C3%A9?q=1"
	for forward, target := range map[bool]string{false: "/a%2Fb/%C3%A9?q=1", true: "http://WWW.example:8080/a%2Fb/%C3%A9?q=1"} {
		got := get(routerOver(t, RouterConfig{Forward: forward, NoDirect: true}, cache), url)
		if want := fmt.Sprint("WWW.example:8080 ", target, " ", slotOf(url)); got != want {
			t.Errorf("got %q; want %q", got, want)
		}
	}
}

func TestRequestFailsOverFromAClosedPortWithItsBody(t *testing.T) {
	dead := listen(t, echo("dead"))
	r := routerOver(t, RouterConfig{NoDirect: true}, dead, listen(t, echo("live")))
	dead.Close()
	if got := post(r, homedAt(r.chooser.layout, 0)); !strings.HasPrefix(got, "live ") || !strings.HasSuffix(got, " payload") {
		t.Errorf("got %q", got)
	}
}

func TestOnlySafeRequestsAreRepeatedAfterAHangUp(t *testing.T) {
	clock := vclock.New(time.Unix(0, 0))
	r := routerOver(t, RouterConfig{NoDirect: true, Clock: clock}, listen(t, hangUp), listen(t, echo("live")))
	url := homedAt(r.chooser.layout, 0)
	if got := post(r, url); !strings.HasPrefix(got, "error") {
		t.Errorf("a POST was repeated: %q", got)
	}
	for _, wantErrors := range []int64{2, 3} {
		for range 3 {
			if got := get(r, url); !strings.HasPrefix(got, "live ") {
				t.Errorf("got %q", got)
			}
		}
		if n := r.Stats().CacheErrors; n != wantErrors {
			t.Errorf("%d attempts at the broken cache; want %d", n, wantErrors)
		}
		clock.Advance(5 * time.Second)
	}
}

func TestBadOrCancelledRequestPutsNoCacheOutOfUse(t *testing.T) {
	r := routerOver(t, RouterConfig{NoDirect: true}, listen(t, echo("0")), listen(t, echo("1")))
	url := homedAt(r.chooser.layout, 0)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	bad, _ := http.NewRequest(http.MethodGet, url, nil)
	late := bad.Clone(cancelled)
	bad.Header.Set("Name", "line\nbreak")
	for _, req := range []*http.Request{bad, late} {
		if got := bodyOf(r.RoundTrip(req)); !strings.HasPrefix(got, "error") {
			t.Errorf("got %q", got)
		}
	}
	if got := get(r, url); !strings.HasPrefix(got, "0 ") {
		t.Errorf("got %q", got)
	}
}

func TestOriginAnswersWhenNoCacheCan(t *testing.T) {
	origin, broken := listen(t, echo("origin")), listen(t, hangUp)
	r := routerOver(t, RouterConfig{}, broken)
	if got := get(r, origin.URL); !strings.HasPrefix(got, "origin ") || r.Stats() != (RouterStats{Requests: 1, CacheErrors: 1, Direct: 1}) {
		t.Errorf("got %q; %+v", got, r.Stats())
	}
	strict := routerOver(t, RouterConfig{NoDirect: true}, broken)
	if _, err := (&http.Client{Transport: strict}).Get(origin.URL); !errors.Is(err, ErrNoCache) { //nolint:bodyclose // there is none
		t.Errorf("with NoDirect: got %v", err)
	}
	r.Close()
	if got := get(r, origin.URL); !strings.Contains(got, coopcache.ErrClosed.Error()) {
		t.Errorf("after Close: got %q", got)
	}
}

func TestHTTPSIsNeverSentInTheClear(t *testing.T) {
	plain, secure, origin := listen(t, echo("plain")), httptest.NewTLSServer(echo("secure")), httptest.NewTLSServer(echo("origin"))
	defer secure.Close()
	defer origin.Close()
	cfg := RouterConfig{Base: origin.Client().Transport}
	for want, r := range map[string]*Router{"origin ": routerOver(t, cfg, plain), "secure ": routerOver(t, cfg, plain, secure)} {
		for i := range 10 {
			if got := get(r, fmt.Sprint(origin.URL, "/", i)); !strings.HasPrefix(got, want) {
				t.Errorf("got %q; want %q", got, want)
			}
		}
	}
}

func TestHotSlotOfADeadCacheSpreadsOverTheRest(t *testing.T) {
	a := newArray(t, []float64{1000, 1000, 3000})
	table := a.directory.Table()
	table.Routes = []Route{{slotOf("http://www.example/viral"), []Share{{a.members[0].ID, 1}}}}
	for _, r := range a.routers {
		if err := r.adopt(&table); err != nil {
			t.Fatal(err)
		}
	}
	delete(a.hosts, a.members[0].Addr)
	if u := a.send(zipf(1).withViral(1), 2000); slices.Max(u) > 0.6 {
		t.Errorf("utilisations are %.2f; want about 0, 0.5 and 0.5", u)
	}
}

func TestAllPartsWorkTogetherOverSockets(t *testing.T) {
	const interval = 20 * time.Millisecond
	var members []coopcache.Member
	for id, capacity := range map[string]float64{"small": 0.01, "large": 1e9} {
		meter := closing(NewMeter(MeterConfig{Capacity: capacity, Interval: interval}))(t)
		members = append(members, coopcache.Member{ID: id, Addr: listen(t, meter.Handler(echo(id))).Listener.Addr().String()})
	}
	d := closing(NewDirectory(DirectoryConfig{Members: members, Interval: interval, Timeout: time.Minute, Logger: quiet}))(t)
	testenv.Eventually(t, "the directory has polled", func() bool { return len(d.Table().Caches) > 0 })
	r := closing(NewRouter(RouterConfig{Directory: listen(t, d).URL, Interval: interval, Timeout: time.Minute, NoDirect: true, Logger: quiet}))(t)
	var clients sync.WaitGroup
	for range 4 {
		clients.Go(func() {
			if got := get(r, "http://www.example/first"); strings.HasPrefix(got, "error") {
				t.Errorf("before the first table: %s", got)
			}
		})
	}
	clients.Wait()
	l, err := layoutOf(cachesOf(members), nil)
	if err != nil {
		t.Fatal(err)
	}
	url := homedAt(l, l.index["small"])
	testenv.Eventually(t, "the slot has left the small cache", func() bool { return strings.HasPrefix(get(r, url), "large ") })
}

// A router keeps working, on this table or the last, whatever the directory says.
func FuzzTable(f *testing.F) {
	const cache = `{"caches":[{"id":"a","addr":"a"},{"id":"b","addr":"b","down":true}],"routes":`
	for _, routes := range []string{
		`[]`, `[{"slot":1000}]`, `[{"slot":1,"shares":[]}]`, `[{"slot":1,"shares":[{"id":"a","fraction":1}]}]`,
		`[{"slot":1,"shares":[{"id":"b","fraction":1}]}]`, `[{"slot":1,"shares":[{"id":"","fraction":1}]}]`,
	} {
		f.Add(cache + routes + "}")
	}
	f.Add(`{}`)
	f.Fuzz(func(t *testing.T, table string) {
		network := hosts{"directory": answering(table)}
		r := closing(NewRouter(RouterConfig{Directory: "http://directory", Members: []coopcache.Member{{ID: "last", Addr: "last"}}, Base: network, Logger: quiet, Manual: true}))(t)
		r.Step(t.Context())
		for slot := range Slots {
			cache, ok := r.choose(slot, false, nil)
			if r.lost != nil && cache.Host != "last" || !ok && len(r.chooser.everyone) > 0 {
				t.Fatalf("slot %d goes to %q, %v, after %v", slot, cache.Host, ok, r.lost)
			}
		}
	})
}
