package transport

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
)

const ms = time.Millisecond

func echo(_ context.Context, req Message) (Message, error) { return req, nil }

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func wantError(tb testing.TB, got, want error) {
	tb.Helper()
	if !errors.Is(got, want) {
		tb.Fatalf("error is %v, want %v", got, want)
	}
}

func newNetwork(tb testing.TB, cfg NetworkConfig) *Network {
	tb.Helper()
	n, err := NewNetwork(cfg)
	must(tb, err)
	tb.Cleanup(func() { n.Close() })
	return n
}

func addNode(tb testing.TB, n *Network, addr string, h Handler) Transport {
	tb.Helper()
	node, err := n.Listen(addr)
	must(tb, err)
	must(tb, node.Handle(ServiceUser, h))
	return node
}

// timedCall has a timeout of a second, and returns the time that was waited or modelled.
func timedCall(from Transport, to string) (time.Duration, error) {
	var watch Stopwatch
	start := time.Now()
	_, err := from.Call(WithStopwatch(context.Background(), &watch), to, Request{Service: ServiceUser, Timeout: time.Second})
	return time.Since(start) + watch.Elapsed(), err
}

func wantCall(t *testing.T, from Transport, to string, wantTook time.Duration, wantErr error) {
	t.Helper()
	if took, err := timedCall(from, to); took != wantTook || !errors.Is(err, wantErr) {
		t.Fatalf("%s to %s took %v with error %v, want %v and %v", from.Addr(), to, took, err, wantTook, wantErr)
	}
}

func inBothModes(t *testing.T, cfg NetworkConfig, test func(*testing.T, *Network)) {
	for _, cfg.Sequential = range []bool{false, true} {
		t.Run(fmt.Sprint("sequential=", cfg.Sequential), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, newNetwork(t, cfg)) })
		})
	}
}

func TestNestedCallsAddTheirDelays(t *testing.T) {
	inBothModes(t, NetworkConfig{Delay: 10 * ms}, func(t *testing.T, n *Network) {
		a, b := addNode(t, n, "a", echo), addNode(t, n, "b", nil)
		must(t, b.Handle(ServiceUser, func(ctx context.Context, _ Message) (Message, error) {
			return b.Call(ctx, "a", Request{Service: ServiceUser})
		}))
		wantCall(t, a, "b", 40*ms, nil)
		must(t, n.SetDelay(300*ms, 0))
		wantCall(t, a, "b", time.Second, ErrTimeout)
	})
}

func TestPartitionsTimeOutUntilHealed(t *testing.T) {
	inBothModes(t, NetworkConfig{}, func(t *testing.T, n *Network) {
		var served atomic.Int32
		a := addNode(t, n, "a", func(context.Context, Message) (Message, error) { served.Add(1); return Message{}, nil })
		b, c := addNode(t, n, "b", echo), addNode(t, n, "c", echo)

		n.Partition([]string{"a"}, []string{"b"})
		wantCall(t, a, "b", time.Second, ErrTimeout)
		wantCall(t, b, "a", time.Second, ErrTimeout)
		wantCall(t, a, "c", 0, nil)
		n.Heal()

		n.PartitionOneWay([]string{"a"}, []string{"b"})
		wantCall(t, a, "b", time.Second, ErrTimeout)
		wantCall(t, b, "a", time.Second, ErrTimeout)
		if served.Load() != 1 {
			t.Errorf("a served %d requests, want only the one whose reply was cut", served.Load())
		}
		n.Heal()

		n.Isolate("a", "b")
		wantCall(t, a, "b", 0, nil)
		wantCall(t, c, "b", time.Second, ErrTimeout)
		n.Heal()
		wantCall(t, c, "b", 0, nil)
	})
}

func TestCrashFailsAtOnceAndFreesTheAddress(t *testing.T) {
	inBothModes(t, NetworkConfig{}, func(t *testing.T, n *Network) {
		a := addNode(t, n, "a", echo)
		b := addNode(t, n, "b", func(context.Context, Message) (Message, error) { n.Crash("b"); return Message{}, nil })
		_, err := n.Listen("b")
		wantError(t, err, coopcache.ErrConfig)
		wantCall(t, a, "b", 0, ErrUnreachable) // during the call
		wantCall(t, a, "b", 0, ErrUnreachable)
		addNode(t, n, "b", echo)
		wantCall(t, b, "a", 0, ErrUnreachable)
		must(t, b.Close())
		wantCall(t, a, "b", 0, nil)
	})
}

func TestFrozenNodeTimesOutUntilThawed(t *testing.T) {
	inBothModes(t, NetworkConfig{}, func(t *testing.T, n *Network) {
		a, b := addNode(t, n, "a", echo), addNode(t, n, "b", echo)
		n.Freeze("b")
		wantCall(t, a, "b", time.Second, ErrTimeout)
		wantCall(t, b, "a", time.Second, ErrTimeout)
		if n.cfg.Sequential {
			n.Thaw("b")
			wantCall(t, a, "b", 0, nil)
			return
		}
		time.AfterFunc(300*ms, func() { n.Thaw("b") })
		wantCall(t, a, "b", 300*ms, nil)
	})
}

func TestFateDependsOnSeedAndLinkAlone(t *testing.T) {
	run := func(seed uint64, sequential, otherTraffic bool) (took []time.Duration) {
		synctest.Test(t, func(t *testing.T) {
			n := newNetwork(t, NetworkConfig{Seed: seed, Sequential: sequential, RequestLoss: 0.2, ReplyLoss: 0.1, Jitter: 50 * ms})
			a, b := addNode(t, n, "a", echo), addNode(t, n, "b", echo)
			for range 100 {
				d, _ := timedCall(a, "b")
				took = append(took, d)
				if otherTraffic {
					_, _ = timedCall(b, "a")
				}
			}
		})
		return took
	}
	want := run(1, true, false)
	if !slices.Equal(want, run(1, true, true)) || !slices.Equal(want, run(1, false, true)) {
		t.Error("the mode, or traffic on another link, changed the calls' fates")
	}
	if slices.Equal(want, run(2, true, false)) {
		t.Error("another seed gave the same fates")
	}
}

func TestLossHasTheRateAskedFor(t *testing.T) {
	const calls = 20000
	var served, answered float64
	n := newNetwork(t, NetworkConfig{Seed: 1, Sequential: true})
	must(t, n.SetLoss(0.2, 0.5))
	a := addNode(t, n, "a", nil)
	addNode(t, n, "b", func(context.Context, Message) (Message, error) { served++; return Message{}, nil })
	for range calls {
		if _, err := timedCall(a, "b"); err == nil {
			answered++
		}
	}
	if math.Abs(served/calls-0.8) > 0.015 || math.Abs(answered/calls-0.4) > 0.015 {
		t.Errorf("served %v and answered %v of %d, want 80%% and 40%%", served, answered, calls)
	}
	if got, want := n.Stats(), (NetworkStats{Messages: calls + int64(served), Lost: calls - int64(answered)}); got != want {
		t.Errorf("stats are %+v, want %+v", got, want)
	}
}

func TestSequentialEachCostsFastestDoneOrSlowest(t *testing.T) {
	a := addNode(t, newNetwork(t, NetworkConfig{Sequential: true}), "a", nil)
	costs := []time.Duration{9, 7, 1, 5, 8}
	for want, done := range map[time.Duration][]int{9: nil, 5: {1, 3, 4}, 8: {4}} {
		var watch Stopwatch
		var order []int
		a.Each(WithStopwatch(t.Context(), &watch), len(costs), func(ctx context.Context, i int) bool {
			must(t, ctx.Err())
			order = append(order, i)
			Spend(ctx, costs[i])
			return slices.Contains(done, i)
		})
		if watch.Elapsed() != want || !slices.Equal(order, []int{0, 1, 2, 3, 4}) {
			t.Errorf("with %v done: ran %v and cost %v, want all in order and %v", done, order, watch.Elapsed(), want)
		}
	}
}

func TestHooksSeeEachMessage(t *testing.T) {
	var got []Event
	n := newNetwork(t, NetworkConfig{
		Sequential: true,
		OnMessage:  func(ev Event) { got = append(got, ev) },
		ExtraDelay: func(ev Event) time.Duration { return time.Duration(len(ev.Body)) * ms },
	})
	a, _ := addNode(t, n, "a", nil), addNode(t, n, "b", echo)
	var watch Stopwatch
	msg := Message{Body: []byte("value")}
	reply, err := a.Call(WithStopwatch(t.Context(), &watch), "b", Request{Service: ServiceUser, Message: msg})
	must(t, err)
	if &reply.Body[0] != &msg.Body[0] || watch.Elapsed() != 10*ms {
		t.Errorf("want the same body in 10ms; took %v", watch.Elapsed())
	}
	want := []Event{
		{From: "a", To: "b", Service: ServiceUser, Message: msg},
		{From: "b", To: "a", Service: ServiceUser, Reply: true, Message: msg},
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestTimeoutRunsOnTheGivenClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		clock := vclock.New(time.Unix(1, 0))
		n := newNetwork(t, NetworkConfig{Clock: clock, RequestLoss: 1})
		a := addNode(t, n, "a", echo)
		time.AfterFunc(time.Hour, func() { clock.Advance(time.Second) })
		wantCall(t, a, "a", time.Hour, ErrTimeout)
	})
}

func TestNewNetworkRefusesBadSettings(t *testing.T) {
	for _, cfg := range []NetworkConfig{{RequestLoss: 2}, {ReplyLoss: math.NaN()}, {Delay: -1}, {Jitter: -1}, {MaxHandlers: -1}} {
		_, err := NewNetwork(cfg)
		wantError(t, err, coopcache.ErrConfig)
	}
}

func TestEndlessDelayTimesOut(t *testing.T) {
	const endless = time.Duration(math.MaxInt64)
	for name, cfg := range map[string]NetworkConfig{
		"delay":  {Delay: endless},
		"jitter": {Delay: endless, Jitter: time.Hour},
		"extra":  {Delay: ms, ExtraDelay: func(Event) time.Duration { return endless }},
	} {
		t.Run(name, func(t *testing.T) {
			inBothModes(t, cfg, func(t *testing.T, n *Network) {
				addNode(t, n, "b", echo)
				wantCall(t, addNode(t, n, "a", nil), "b", time.Second, ErrTimeout)
			})
		})
	}
}

func TestStopwatchStopsAtItsLimit(t *testing.T) {
	var watch Stopwatch
	ctx := WithStopwatch(t.Context(), &watch)
	Spend(ctx, ms)
	if Spend(ctx, math.MaxInt64); watch.Elapsed() != math.MaxInt64 {
		t.Errorf("the stopwatch reads %v", watch.Elapsed())
	}
}
