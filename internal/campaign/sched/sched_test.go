package sched

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

func tryRun(t *testing.T, seed uint64, main func()) error {
	return Run(t, Config{Seed: seed, MaxTime: time.Hour, MaxTurns: 10_000}, main)
}

func TestSeedAloneOrdersTasksTimersAndSelects(t *testing.T) {
	order := func(seed uint64) (got string) {
		err := tryRun(t, seed, func() {
			names, closed := make(chan rune), make(chan struct{})
			close(closed)
			for _, name := range "abcdef" {
				Go(func() {
					Sleep(time.Second)
					Select(false, To(names).Of(name))
				})
			}
			for range 6 {
				got += fmt.Sprint(string(Receive(names)), Select(false, From(closed), From(closed)))
			}
		})
		if err != nil {
			t.Fatal(err)
		}
		return got
	}
	orders := map[string]bool{}
	for seed := range uint64(20) {
		first := order(seed)
		if orders[first] = true; order(seed) != first {
			t.Errorf("seed %d gave two orders", seed)
		}
	}
	if len(orders) < 15 {
		t.Errorf("20 seeds gave %d orders", len(orders))
	}
}

func TestFrozenProcessWaitsForItsThaw(t *testing.T) {
	var woke time.Duration
	err := tryRun(t, 1, func() {
		p := new(Process)
		p.Run(func() { Go(func() { Sleep(time.Second); woke = Elapsed() }) })
		Sleep(time.Millisecond)
		p.Frozen = true
		Sleep(time.Minute)
		p.Frozen = false
	})
	if err != nil || woke != time.Minute+time.Millisecond {
		t.Errorf("it woke at %v, and the run gave %v", woke, err)
	}
}

func TestRunNamesWhatWentWrong(t *testing.T) {
	for want, main := range map[string]func(){
		"1 tasks wait for ever": func() { Go(func() { Receive(make(chan int)) }) },
		"1 tasks are left":      func() { Sleep(2 * time.Hour); Sleep(time.Second) },
		"Rewrite does not know": func() { <-make(chan int) },
		"with a mutex held":     func() { new(Mutex).Lock(); Sleep(time.Second) },
		"panic: no luck":        func() { Go(func() { panic(errors.New("no luck")) }) },
	} {
		if err := tryRun(t, 1, main); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRewriteKeepsEachLineInItsPlace(t *testing.T) {
	lines := [][2]string{
		{`package p`, `package p; import _sched "` + importPath + `"`},
		{`var mu sync.Mutex`, `var mu _sched.Mutex`},
		{`func f() {`, `func f() {`},
		{`go g(<-c)`, `{ _f := g; _a0 := _sched.Receive(c); _sched.Go(func() { _f(_a0) }) }`},
		{`v, ok := <-c`, `v, ok := _sched.ReceiveOK(c)`},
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
	want += "\nvar _ *sync.Mutex\n"
	if got, err := Rewrite("p.go", []byte(source)); err != nil || got != want {
		t.Errorf("got %v and\n%s\nwant\n%s", err, got, want)
	}
}
