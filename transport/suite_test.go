package transport

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience is a timeout that a test does not expect to reach, however busy the machine.
const patience = time.Minute

var (
	testSecret = []byte("0123456789abcdef")
	noLog      = slog.New(slog.DiscardHandler)
)

func listen(tb testing.TB, cfg Config, h Handler) *TCP {
	tb.Helper()
	if cfg.Logger == nil {
		cfg.Logger = noLog
	}
	if cfg.DialTimeout == 0 {
		cfg.DialTimeout = patience
	}
	node, err := Listen(cfg)
	must(tb, err)
	tb.Cleanup(func() { must(tb, node.Close()) })
	must(tb, node.Handle(ServiceUser, h))
	return node
}

func send(from Transport, to string, m Message) (Message, error) {
	return from.Call(context.Background(), to, Request{Service: ServiceUser, Timeout: patience, Message: m})
}

func ping(from Transport, to string) error {
	_, err := send(from, to, Message{})
	return err
}

func text(s string) Message { return Message{Head: []byte(s)} }

func wantText(tb testing.TB, err, kind error, part string) {
	tb.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), part) {
		tb.Fatalf("error is %v, want %v with %q", err, kind, part)
	}
}

// A gate is a handler that holds the requests that have a head, and echoes the rest.
type gate struct {
	entered chan struct{}
	open    chan struct{}
}

func newGate() *gate { return &gate{entered: make(chan struct{}, 1000), open: make(chan struct{})} }

func (g *gate) handle(ctx context.Context, req Message) (Message, error) {
	if req.Head == nil {
		return req, nil
	}
	g.entered <- struct{}{}
	select {
	case <-g.open:
		return req, nil
	case <-ctx.Done():
		return Message{}, ctx.Err()
	}
}

// hold returns once the gate holds a new call, whose error will come on the channel.
func (g *gate) hold(from Transport, to string, body []byte) <-chan error {
	result := make(chan error, 1)
	go func() {
		_, err := send(from, to, Message{Head: []byte("hold"), Body: body})
		result <- err
	}()
	<-g.entered
	return result
}

const suiteMaxHandlers = 40

type newNode func(Handler) Transport

// onEveryNetwork runs one test on each kind of transport. A test that waits leaves out the sequential network.
func onEveryNetwork(t *testing.T, waits bool, test func(*testing.T, newNode)) {
	for name, secret := range map[string][]byte{"tcp": nil, "tls": testSecret} {
		t.Run(name, func(t *testing.T) {
			test(t, func(h Handler) Transport { return listen(t, Config{Secret: secret, MaxHandlers: suiteMaxHandlers}, h) })
		})
	}
	for name, sequential := range map[string]bool{"memory": false, "sequential": true} {
		if sequential && waits {
			continue
		}
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, NetworkConfig{Sequential: sequential, MaxHandlers: suiteMaxHandlers, Logger: noLog})
			count := 0
			test(t, func(h Handler) Transport { count++; return addNode(t, n, fmt.Sprint("node", count), h) })
		})
	}
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(b)
	return b
}

func TestAnyBytesArriveIntact(t *testing.T) {
	sizes := [][2]int{{0, 0}, {1, 0}, {0, 1}, {1023, 1024}, {idleBufferSize - headerSize, 0}, {70_000, 600_000}}
	if !testing.Short() {
		sizes = append(sizes, [2]int{MaxHeadSize, MaxBodySize})
	}
	last := sizes[len(sizes)-1]
	data := randomBytes(last[0] + last[1])
	onEveryNetwork(t, false, func(t *testing.T, node newNode) {
		a, b := node(nil), node(echo)
		for _, size := range sizes {
			m := Message{Head: data[:size[0]], Body: data[size[0]:][:size[1]]}
			got, err := send(a, b.Addr(), m)
			must(t, err)
			if !bytes.Equal(got.Head, m.Head) || !bytes.Equal(got.Body, m.Body) || (got.Body == nil) != (size[1] == 0) {
				t.Errorf("a message of %v bytes changed on the way", size)
			}
		}
	})
}

func TestConcurrentCallsGetTheirOwnReplies(t *testing.T) {
	data := randomBytes(200_000)
	onEveryNetwork(t, false, func(t *testing.T, node newNode) {
		a, b := node(nil), node(echo)
		var wg sync.WaitGroup
		for seed := range uint64(32) {
			wg.Go(func() {
				rng := rand.New(rand.NewPCG(seed, 0))
				for range 30 {
					m := Message{Head: data[rng.IntN(1000):][:rng.IntN(2000)], Body: data[rng.IntN(1000):][:rng.IntN(1<<rng.IntN(18))]}
					if got, err := send(a, b.Addr(), m); err != nil || !bytes.Equal(got.Head, m.Head) || !bytes.Equal(got.Body, m.Body) {
						t.Errorf("wrong reply, with error %v", err)
					}
				}
			})
		}
		wg.Wait()
	})
}

func TestEachServiceHasOneHandler(t *testing.T) {
	onEveryNetwork(t, false, func(t *testing.T, node newNode) {
		a := node(echo)
		wantError(t, a.Handle(ServiceUser, echo), coopcache.ErrConfig)
		must(t, a.Handle(ServiceDHT, func(context.Context, Message) (Message, error) { return text("dht"), nil }))
		must(t, a.Handle(ServiceUser, nil))
		wantText(t, ping(a, a.Addr()), ErrRemote, "no handler for service 128")
		if got, err := a.Call(t.Context(), a.Addr(), Request{Service: ServiceDHT, Timeout: patience}); string(got.Head) != "dht" {
			t.Errorf("got %q and %v, want the other service's reply", got.Head, err)
		}
	})
}

func TestFailingHandlerLeavesTheNodeServing(t *testing.T) {
	huge := make([]byte, MaxHeadSize+1)
	onEveryNetwork(t, false, func(t *testing.T, node newNode) {
		a, b := node(nil), node(func(_ context.Context, req Message) (Message, error) {
			switch string(req.Head) {
			case "error":
				return req, fmt.Errorf("%w\n%s", coopcache.ErrNotFound, strings.Repeat("x", 5000))
			case "panic":
				panic("boom")
			case "nil error":
				return req, (*fs.PathError)(nil)
			case "huge":
				return Message{Head: huge}, nil
			}
			return req, nil
		})
		for head, want := range map[string]string{"error": `not found\nxx`, "panic": "panicked", "nil error": "panicked", "huge": "too large"} {
			_, err := send(a, b.Addr(), text(head))
			wantText(t, err, ErrRemote, want)
			if errors.Is(err, coopcache.ErrNotFound) || len(err.Error()) > 2*maxErrorSize {
				t.Errorf("more than the start of the error's text crossed: %v", err)
			}
			must(t, ping(a, b.Addr()))
		}
	})
}

func TestCallThatCannotStartSendsNothing(t *testing.T) {
	huge := make([]byte, MaxBodySize+1)
	onEveryNetwork(t, false, func(t *testing.T, node newNode) {
		a, b := node(nil), node(func(context.Context, Message) (Message, error) { t.Error("the handler ran"); return Message{}, nil })
		for _, m := range []Message{{Head: huge[:MaxHeadSize+1]}, {Body: huge}} {
			_, err := send(a, b.Addr(), m)
			wantError(t, err, coopcache.ErrTooLarge)
		}
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		_, err := a.Call(ctx, b.Addr(), Request{Service: ServiceUser})
		wantError(t, err, context.Canceled)
		_, err = a.Call(t.Context(), b.Addr(), Request{Service: ServiceUser, Timeout: -1})
		wantError(t, err, ErrTimeout)
		wantError(t, ping(a, "no port"), ErrUnreachable)
		must(t, a.Close())
		wantError(t, ping(a, b.Addr()), coopcache.ErrClosed)
	})
}

func TestNestedCallsRunUpToMaxHandlers(t *testing.T) {
	onEveryNetwork(t, false, func(t *testing.T, node newNode) {
		var depth atomic.Int32
		a := node(nil)
		must(t, a.Handle(ServiceUser, func(ctx context.Context, _ Message) (Message, error) {
			depth.Add(1)
			_, err := a.Call(ctx, a.Addr(), Request{Service: ServiceUser, Timeout: patience})
			if errors.Is(err, ErrOverloaded) {
				err = nil
			}
			return Message{}, err
		}))
		for range 2 {
			must(t, ping(a, a.Addr()))
			if got := depth.Swap(0); got != suiteMaxHandlers {
				t.Errorf("refused at depth %d, want %d", got, suiteMaxHandlers)
			}
		}
	})
}

func TestCallersValuesDoNotReachTheHandler(t *testing.T) {
	type key struct{}
	onEveryNetwork(t, false, func(t *testing.T, node newNode) {
		a := node(func(ctx context.Context, _ Message) (Message, error) {
			if ctx.Value(key{}) != nil {
				t.Error("the value crossed")
			}
			return Message{}, ctx.Err()
		})
		_, err := a.Call(context.WithValue(t.Context(), key{}, 1), a.Addr(), Request{Service: ServiceUser, Timeout: patience})
		must(t, err)
	})
}

func TestBlockedHandlersStallNoOtherCall(t *testing.T) {
	onEveryNetwork(t, true, func(t *testing.T, node newNode) {
		g := newGate()
		a, b := node(nil), node(g.handle)
		var held []<-chan error
		for range suiteMaxHandlers {
			must(t, ping(a, b.Addr()))
			held = append(held, g.hold(a, b.Addr(), nil))
		}
		wantText(t, ping(a, b.Addr()), ErrOverloaded, "MaxHandlers")
		close(g.open)
		for _, result := range held {
			must(t, <-result)
		}
		must(t, ping(a, b.Addr()))
	})
}

func TestTimeoutEndsTheCallAndTheHandler(t *testing.T) {
	onEveryNetwork(t, true, func(t *testing.T, node newNode) {
		ended := make(chan error, 1)
		a, b := node(nil), node(func(ctx context.Context, _ Message) (Message, error) {
			child, cancel := context.WithCancel(ctx)
			defer cancel()
			<-child.Done()
			select {
			case ended <- ctx.Err():
			default:
			}
			return Message{}, ctx.Err()
		})
		for len(ended) == 0 { // on a busy machine a call may time out before it is sent
			_, err := a.Call(t.Context(), b.Addr(), Request{Service: ServiceUser, Timeout: 20 * ms})
			wantError(t, err, ErrTimeout)
		}
		wantError(t, <-ended, context.DeadlineExceeded)
	})
}

func TestCancelEndsOnlyItsOwnCall(t *testing.T) {
	onEveryNetwork(t, true, func(t *testing.T, node newNode) {
		g := newGate()
		a, b := node(nil), node(g.handle)
		other := g.hold(a, b.Addr(), nil)
		ctx, cancel := context.WithCancel(t.Context())
		go func() { <-g.entered; cancel() }()
		_, err := a.Call(ctx, b.Addr(), Request{Service: ServiceUser, Timeout: patience, Message: text("hold")})
		wantError(t, err, context.Canceled)
		close(g.open)
		must(t, <-other)
		if got, err := send(a, b.Addr(), text("next")); string(got.Head) != "next" {
			t.Errorf("got %q and %v after an abandoned call", got.Head, err)
		}
	})
}

func TestCloseEndsCallsAndWaitsForHandlers(t *testing.T) {
	onEveryNetwork(t, true, func(t *testing.T, node newNode) {
		g := newGate()
		var returned atomic.Int32
		a, b, server := node(nil), node(nil), node(func(ctx context.Context, req Message) (Message, error) {
			defer returned.Add(1)
			return g.handle(ctx, req)
		})
		fromA, fromB := g.hold(a, server.Addr(), nil), g.hold(b, server.Addr(), nil)
		must(t, a.Close())
		wantError(t, <-fromA, coopcache.ErrClosed)
		must(t, server.Close())
		if returned.Load() != 2 {
			t.Errorf("Close returned after %d of 2 handlers", returned.Load())
		}
		wantError(t, <-fromB, ErrUnreachable)
		must(t, server.Close())
	})
}

func TestEachEndsTheOthersWhenOneIsDone(t *testing.T) {
	onEveryNetwork(t, true, func(t *testing.T, node newNode) {
		var returned atomic.Int32
		a := node(nil)
		a.Each(t.Context(), 0, nil)
		a.Each(t.Context(), 5, func(ctx context.Context, i int) bool {
			defer returned.Add(1)
			if i != 3 {
				<-ctx.Done()
			}
			return i == 3
		})
		if returned.Load() != 5 {
			t.Errorf("Each returned after %d of 5 functions", returned.Load())
		}
	})
}
