//go:build unix

package main

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/internal/testenv"
)

const arrayObjects = 1000

// A processArray is members that are processes, joined by gossip.
type processArray struct {
	t       *testing.T
	origin  string
	args    []string
	members []*process
}

func startArray(t *testing.T, origin string, args ...string) *processArray {
	a := &processArray{t: t, origin: origin, args: args}
	for _, id := range []string{"a", "b", "c", "d"} {
		a.add(id)
	}
	a.settle()
	return a
}

func (a *processArray) add(id string, more ...string) *process {
	args := slices.Concat([]string{"-id", id, "-peer-listen", "127.0.0.1:0", "-gossip-listen", "127.0.0.1:0"}, a.args, more)
	for _, p := range a.members {
		args = append(args, "-join", p.addr("gossip-listen"))
	}
	p := startProxy(a.t, a.origin, args...)
	p.addr("listen")
	a.members = append(a.members, p)
	return p
}

// take removes a member from the test's list alone.
func (a *processArray) take(i int) *process {
	p := a.members[i]
	a.members = slices.Delete(a.members, i, i+1)
	return p
}

// settle waits until the members are ready, see each other up, and have sent their change logs.
func (a *processArray) settle() {
	a.t.Helper()
	testenv.Eventually(a.t, "the array settles", func() bool {
		return !slices.ContainsFunc(a.members, func(p *process) bool {
			_, _, unready := request(http.MethodGet, p.url("admin", "/healthz"))
			s := p.status().Array
			return unready != nil || s.MembersUp != int64(len(a.members)) || s.CutOff+s.LogPending+s.RestorePending > 0
		})
	})
}

func waitsForTimers(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for the array's timers; skipped under -short")
	}
	t.Parallel()
}

// startWarmArray returns an array that has loaded each object through one member.
// The passes that follow ask another, so that no hot copy can answer.
func startWarmArray(t *testing.T, args ...string) (*processArray, *countingOrigin) {
	waitsForTimers(t)
	origin := startCountingOrigin(t)
	a := startArray(t, origin.URL, args...)
	origin.pass(t, arrayObjects, a.members[0])
	a.settle()
	return a, origin
}

func wantArrayHits(t *testing.T, when string, origin *countingOrigin, members ...*process) {
	t.Helper()
	misses := origin.pass(t, arrayObjects, members...)
	t.Logf("%s: %d of %d objects hit", when, arrayObjects-misses, arrayObjects)
	if misses*100 > arrayObjects {
		t.Error("want at least 99%")
	}
}

func TestSimultaneousRequestsOverAnArrayReachTheOriginOnce(t *testing.T) {
	const clients = 300
	var requests atomic.Int64
	release := make(chan struct{})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		requests.Add(1)
		<-release
		w.Header().Set("Cache-Control", "max-age=3600")
		_, _ = w.Write(numberedBody(1))
	}))
	defer origin.Close()
	answer := sync.OnceFunc(func() { close(release) })
	defer answer()
	a := startArray(t, origin.URL, "-secret-file", writeSecret(t, "the secret of this array"))

	var crowd errgroup.Group
	for i := range clients {
		url := a.members[i%4].url("listen", "/cold")
		crowd.Go(func() error {
			_, body, err := request(http.MethodGet, url)
			if err == nil && !bytes.Equal(body, numberedBody(1)) {
				err = fmt.Errorf("%s gave a wrong body", url)
			}
			return err
		})
	}
	for _, p := range a.members {
		testenv.Eventually(t, "all the clients have connected", func() bool { return p.status().Conns.Open == clients/4 })
	}
	answer()
	if err := crowd.Wait(); err != nil || requests.Load() != 1 {
		t.Fatalf("%d requests reached the origin; error: %v", requests.Load(), err)
	}
}

func TestArrayKeepsItsObjectsWhenAnyMemberIsKilled(t *testing.T) {
	for victim, placer := range []string{"tulip", "tulip", "tulip", "tulip", "rendezvous", "ring"} {
		t.Run(fmt.Sprint(placer, victim%4), func(t *testing.T) {
			a, origin := startWarmArray(t, "-placer", placer)
			loader := a.members[0]
			a.take(victim % 4).kill()
			wantArrayHits(t, "after kill -9", origin, slices.DeleteFunc(a.members, func(p *process) bool { return p == loader })...)
		})
	}
}

func TestArrayKeepsItsObjectsWhenAFifthJoins(t *testing.T) {
	a, origin := startWarmArray(t)
	fifth := a.add("bb")
	wantArrayHits(t, "as it joins", origin, a.members[1:]...)
	a.settle()
	if s := fifth.status(); s.Memory.Objects < arrayObjects/5 || len(s.Members) != 5 {
		t.Errorf("the fifth has not taken its share: %+v, %+v", s.Memory, s.Members)
	}
}

func TestRollingRestartKeepsTheObjectsAndFailsNoRequest(t *testing.T) {
	a, origin := startWarmArray(t)
	for range 4 {
		old := a.take(0)
		old.signal(syscall.SIGTERM)
		wantArrayHits(t, "as one stops", origin, a.members...)
		old.wantCleanExit()
		p := a.add(old.addr("id"))
		testenv.Eventually(t, "/healthz says so", func() bool {
			_, _, err := request(http.MethodGet, p.url("admin", "/healthz"))
			return err == nil
		})
	}
	wantArrayHits(t, "after a rolling restart", origin, a.members...)
}

func TestSIGTERMHandsOverTheOnlyCopies(t *testing.T) {
	a, origin := startWarmArray(t, "-copies", "1")
	a.take(0).stop()
	wantArrayHits(t, "after SIGTERM", origin, a.members...)
}

func TestArrayKeepsItsObjectsWhenAMemberIsFrozen(t *testing.T) {
	a, origin := startWarmArray(t)
	a.members[0].signal(syscall.SIGSTOP)
	wantArrayHits(t, "with one frozen", origin, a.members[1:]...)
	a.members[0].signal(syscall.SIGCONT)
	a.settle()
	wantArrayHits(t, "once it has thawed", origin, a.members...)
}

func TestWholeArrayRestartsWarmFromItsDisks(t *testing.T) {
	waitsForTimers(t)
	origin := startCountingOrigin(t)
	a, root := &processArray{t: t, origin: origin.URL}, t.TempDir()
	start := func() {
		for _, id := range []string{"a", "b", "c", "d"} {
			a.add(id, "-disk", root+"/"+id)
		}
		a.settle()
	}
	start()
	origin.pass(t, arrayObjects, a.members[0])
	a.settle()
	for _, p := range a.members {
		p.signal(syscall.SIGTERM)
	}
	for range 4 {
		a.take(0).wantCleanExit()
	}
	start()
	wantArrayHits(t, "after all were stopped", origin, a.members...)
}

func TestMembersWithDisksFetchWholeClusters(t *testing.T) {
	waitsForTimers(t)
	origin := startCountingOrigin(t)
	a := &processArray{t: t, origin: origin.URL}
	a.add("a", "-disk", t.TempDir())
	reader := a.add("b", "-disk", t.TempDir())
	a.settle()
	origin.pass(t, 100, a.members[0])
	origin.pass(t, 20, reader)
	testenv.Eventually(t, "objects that no one asked for arrive", func() bool { return reader.status().Array.Prefetched > 0 })
	if misses := origin.pass(t, 100, reader); misses != 0 || reader.status().Array.PrefetchHits == 0 {
		t.Errorf("%d misses, and %+v; want none, and hits on what was prefetched", misses, reader.status().Array)
	}
}

func TestAfterAPurgeNoMemberServesTheOldBody(t *testing.T) {
	t.Parallel()
	const objects = 20
	origin := startChangingOrigin(t, objects)
	a := startArray(t, origin.URL)
	changeAll := func(through ...*process) {
		t.Helper()
		for n := range objects {
			if err := origin.change(through[n%len(through)].url("admin", ""), n); err != nil {
				t.Fatal(err)
			}
		}
	}
	for range 2 { // each object is purged once by URL and once by tag
		origin.readAll(t, a.members...)
		changeAll(a.members...)
	}
	origin.readAll(t, a.members...)
	if testing.Short() {
		return
	}
	a.settle()
	a.members[0].signal(syscall.SIGSTOP)
	changeAll(a.members[1:]...)
	a.members[0].signal(syscall.SIGCONT)
	origin.readAll(t, a.members...)
}

func TestPurgeWithoutAQuorumIsRefusedWhileRequestsGoOn(t *testing.T) {
	waitsForTimers(t)
	origin := startChangingOrigin(t, 10)
	a := startArray(t, origin.URL, "-quorum", "majority")
	a.take(0).kill()
	a.take(0).kill()
	if err := origin.change(a.members[0].url("admin", ""), 0); err == nil || !strings.Contains(err.Error(), "503") {
		t.Errorf("a purge by two of four gave %v", err)
	}
	origin.readAll(t, a.members...)
}

func TestOperatorForgetsAKilledMemberAndSeesASettingThatDiffers(t *testing.T) {
	waitsForTimers(t)
	a := &processArray{t: t, origin: startCountingOrigin(t).URL, args: []string{"-array", "prod"}}
	first := a.add("a")
	a.add("b", "-copies", "1")
	a.add("c")
	a.settle()
	forget := func(query string) int {
		resp, err := http.Post(first.url("admin", "/forget?"+query), "", nil)
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		return resp.StatusCode
	}
	for query, want := range map[string]int{"": 400, "id=a&id=b": 400, "id=z": 404, "id=c": 409} {
		if got := forget(query); got != want {
			t.Errorf("/forget?%s gives %d, want %d", query, got, want)
		}
	}
	a.take(2).kill()
	if got := forget("id=c"); got != http.StatusOK {
		t.Errorf("forgetting a dead member gives %d", got)
	}
	for _, p := range a.members {
		testenv.Eventually(t, "it has left the list", func() bool { s := p.status(); return len(s.Members) == 2 && len(s.Conflicts) == 1 })
	}
	if got := first.status().Conflicts[0]; got != (cluster.Conflict{Member: "b", Setting: "copies", Ours: "2", Theirs: "1"}) {
		t.Errorf("the conflict is %+v", got)
	}

	stranger := startProxy(t, a.origin, "-array", "staging", "-peer-listen", "127.0.0.1:0", "-gossip-listen", "127.0.0.1:0", "-join", first.addr("gossip-listen"))
	if s := stranger.status(); len(s.Members) != 1 || s.Gossip.JoinErrors == 0 {
		t.Errorf("a member of another array lists %+v", s.Members)
	}
}
