package sched

import (
	"go/importer"
	"os"
	"slices"
	"strings"
	"testing"
)

func TestRewriteKeepsEachLineInItsPlace(t *testing.T) {
	lines := [][2]string{
		{`package p`, `package p; import _sched "` + importPath + `"`},
		{`import locks "sync"`, `import locks "sync"`},
		{`var mu locks.Mutex`, `var mu _sched.Mutex`},
		{`func f(c, d chan int, g func(int, int64, *int)) {`, `func f(c, d chan int, g func(int, int64, *int)) {`},
		{`go g(<-c, 1, nil)`, `{ _f := g; _a0 := _sched.Receive(c); _sched.Go(func() { _f(_a0, 1, nil) }) }`},
		{`go close(c)`, `{ _a0 := c; _sched.Go(func() { close(_a0) }) }`},
		{`v, ok := <-c`, `v, ok := _sched.ReceiveOK(c)`},
		{`var _, _ = <-c`, `var _, _ = _sched.ReceiveOK(c)`},
		{`for v = range c { <-d }`, `for v = range _sched.Range(c) { _sched.Receive(d) }`},
		{`for range v { _ = ok }`, `for range v { _ = ok }`},
		{`select {`, `switch _c0, _c1 := _sched.From(c), _sched.To(d).Of(1); _sched.Select(false, _c0, _c1) {`},
		{`case v, ok = <-c: // why`, `case 0: v, ok = _c0.Value, _c0.OK; // why`},
		{`d <- v`, `_sched.Select(false, _sched.To(d).Of(v))`},
		{`case d <- 1:`, `case 1: `},
		{`}`, `default: panic("unreachable")}`},
		{`}`, `}`},
	}
	var source, want string
	for _, line := range lines {
		source, want = source+line[0]+"\n", want+line[1]+"\n"
	}
	want += "\nvar _ *locks.Once\n"
	got, refused, err := Rewrite(map[string]string{"p.go": source}, importer.Default())
	if err != nil || len(refused) > 0 || got["p.go"] != want {
		t.Errorf("got %v, %v and\n%s\nwant\n%s", err, refused, got["p.go"], want)
	}
}

func TestRewriteNamesWhatItCannotSchedule(t *testing.T) {
	const source = `package p
import ("context"; "sync"; clock "time")
type queue struct{ ready sync.Cond; sync.RWMutex }
func f(q *queue, now clock.Time) {
	go func() { <-clock.After(1) }()
	_ = now.After(now)
	_ = q.RLocker()
	_ = context.WithTimeout
}`
	_, refused, err := Rewrite(map[string]string{"p.go": source}, importer.Default())
	want := []string{
		"p.go:3: the fault campaign cannot schedule sync.Cond; use a channel",
		"p.go:5: the fault campaign cannot schedule time.After; use Config.Clock.AfterFunc",
		"p.go:7: the fault campaign cannot schedule sync.RWMutex.RLocker; use RLock",
		"p.go:8: the fault campaign cannot schedule context.WithTimeout; use context.WithCancelCause and Config.Clock.AfterFunc",
	}
	if err != nil || !slices.EqualFunc(refused, want, func(r Refusal, text string) bool { return r.String() == text }) {
		t.Errorf("got %v, %v", refused, err)
	}
}

func TestContributingListsAllThatCannotBeScheduled(t *testing.T) {
	page, err := os.ReadFile("../../../CONTRIBUTING.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, kind := range unschedulable {
		for _, name := range kind.names {
			if !strings.Contains(string(page), name[strings.LastIndex(name, ".")+1:]+"`") {
				t.Errorf("it lacks %s", name)
			}
		}
	}
}
