package balance

import (
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
)

var smallCapacities = []float64{600, 900, 2400}

func downs(table Table) (down []bool) {
	for _, c := range table.Caches {
		down = append(down, c.Down)
	}
	return down
}

func TestDeadCacheIsPassedOverThenDroppedThenTakenBack(t *testing.T) {
	a, w := newArray(t, smallCapacities), zipf(2000)
	a.interval(w, 2100)
	addr := a.members[1].Addr
	handler := a.hosts[addr]
	delete(a.hosts, addr)
	for i, want := range []bool{false, true, true} {
		a.interval(w, 2100)
		if got := downs(a.directory.Table()); !slices.Equal(got, []bool{false, want, false}) {
			t.Fatalf("after %d failed polls, down: %v", i+1, got)
		}
	}
	if u := a.interval(w, 2100); slices.Max(u) > 1 {
		t.Errorf("the survivors are at %.2f", u)
	}
	for _, r := range a.routers {
		if n := r.Stats().CacheErrors; n != 1 {
			t.Errorf("a router tried the dead cache %d times; want once", n)
		}
	}
	a.hosts[addr] = handler
	a.interval(w, 2100)
	if u := a.interval(w, 2100); u[1] == 0 {
		t.Error("the cache came back and got no requests")
	}
}

func TestRoutersKeepTheirTableWhileTheDirectoryIsGone(t *testing.T) {
	a, w := newArray(t, smallCapacities), zipf(2000)
	if u := a.interval(w, 2700); u[0] <= 1 {
		t.Fatalf("nothing to balance: %.2f", u)
	}
	delete(a.hosts, "directory")
	for range 3 {
		if u := a.interval(w, 2700); slices.Max(u) > 1 {
			t.Fatalf("without the directory: %.2f", u)
		}
	}
	if n := a.routers[0].Stats().TableErrors; n != 3 {
		t.Errorf("%d table errors; want 3", n)
	}
	a.startDirectory()
	a.routers[0].Step(t.Context())
	if u := a.interval(w, 2700); slices.Max(u) > 1 || len(a.directory.Table().Routes) == 0 {
		t.Errorf("after the directory's restart: %.2f", u)
	}
}

func TestDirectoryThatIsCutOffKeepsItsRoutes(t *testing.T) {
	a := newArray(t, smallCapacities)
	a.interval(zipf(2000), 2700)
	clear(a.hosts)
	a.directory.Step(t.Context())
	before := a.directory.Table()
	for range 5 {
		a.directory.Step(t.Context())
	}
	if after := a.directory.Table(); len(after.Routes) == 0 || len(after.Routes) != len(before.Routes) || slices.Contains(downs(after), true) {
		t.Errorf("%d routes became %d; down: %v", len(before.Routes), len(after.Routes), downs(after))
	}
}

func TestRemovedMemberGetsNoRequests(t *testing.T) {
	a, w := newArray(t, smallCapacities), zipf(2000)
	a.interval(w, 2700)
	if err := a.directory.SetMembers(a.members[:2]); err != nil {
		t.Fatal(err)
	}
	a.interval(w, 900)
	if u := a.interval(w, 900); u[2] != 0 || a.routers[0].Stats().TableErrors > 0 {
		t.Errorf("utilisations %.2f; %+v", u, a.routers[0].Stats())
	}
}

func answering(body string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) })
}

func TestDirectoryServesNoTableBeforeItsFirstPoll(t *testing.T) {
	d := closing(NewDirectory(DirectoryConfig{Members: []coopcache.Member{{ID: "a", Addr: "a"}}, Base: hosts{}, Manual: true}))(t)
	if code := serve(d, http.MethodGet, "/").Code; code != http.StatusServiceUnavailable {
		t.Errorf("status %d", code)
	}
}

func TestLoopsBalanceByThemselves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := hosts{}
		var members []coopcache.Member
		var meters []*Meter
		for i, id := range []string{"a", "b", "c"} {
			meters = append(meters, closing(NewMeter(MeterConfig{Capacity: smallCapacities[i]}))(t))
			members, network[id] = append(members, coopcache.Member{ID: id, Addr: id}), meters[i].Handler(answering(""))
		}
		directory := http.NewServeMux()
		network["directory"] = directory
		directory.Handle("/", closing(NewDirectory(DirectoryConfig{Members: members, Base: network}))(t))
		synctest.Wait()
		a := newArray(t, []float64{1})
		a.routers = []*Router{closing(NewRouter(RouterConfig{Directory: "http://directory/", Base: network, NoDirect: true, Seed: 1}))(t)}
		w, tick := zipf(2000), time.Tick(100*time.Millisecond)
		for range 60 {
			a.traffic(w, 270)
			<-tick
		}
		if r, s := meters[0].Report(), meters[0].Stats(); s.OverIntervals == 0 || r.Load > r.Capacity {
			t.Errorf("the smallest cache ends at %v of %v; %+v", r.Load, r.Capacity, s)
		}
	})
}

// Whatever a cache reports, the directory publishes a table that routers accept.
func FuzzReport(f *testing.F) {
	counts := strings.Repeat("1,", Slots-1)
	f.Add(`{"flag":"high","capacity":10,"load":500,"hot":[1,1,2],"counts":[` + counts + `18446744073709551615]}`)
	f.Add(`{"flag":"high","capacity":1e-6,"load":1e15,"hot":[1000],"counts":[` + counts + `1]}`)
	f.Add(`{"flag":"low","capacity":0}`)
	f.Add(`<html>`)
	f.Fuzz(func(t *testing.T, report string) {
		a := newArray(t, []float64{100, 100})
		a.hosts[a.members[0].Addr] = answering(report)
		for range maxMisses {
			a.interval(nil, 0)
		}
		if _, err := json.Marshal(a.directory.Table()); err != nil || a.routers[0].Stats().TableErrors > 0 {
			t.Errorf("routers refuse the table: %v, %v", err, a.routers[0].lost)
		}
	})
}
