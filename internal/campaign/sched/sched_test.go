package sched

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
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

func TestUnknownWaitIsNamedByItsFileAndLine(t *testing.T) {
	var at string
	err := tryRun(t, 1, func() {
		Go(func() { Sleep(time.Minute) })
		Sleep(time.Second)
		_, file, line, _ := runtime.Caller(0)
		at = fmt.Sprintf("%s:%d ", file, line+2)
		<-make(chan int)
	})
	if err == nil || !strings.Contains(err.Error(), at) || strings.Contains(err.Error(), "Sleep") {
		t.Errorf("got %v, want the one stack with %s", err, at)
	}
}

func TestOnceValueMakesOthersWaitAndRangeEndsAtClose(t *testing.T) {
	var calls int
	var got []int
	err := tryRun(t, 1, func() {
		value, results := OnceValue(func() int { calls++; Sleep(time.Second); return 7 }), make(chan int, 3)
		var tasks WaitGroup
		for range cap(results) {
			tasks.Go(func() { Select(false, To(results).Of(value())) })
		}
		Go(func() { tasks.Wait(); close(results) })
		got = slices.Collect(Range(results))
	})
	if err != nil || calls != 1 || !slices.Equal(got, []int{7, 7, 7}) {
		t.Errorf("%d calls gave %v, and the run %v", calls, got, err)
	}
}
