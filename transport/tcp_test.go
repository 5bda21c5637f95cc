package transport

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

func (t *TCP) outboundTo(addr string) *outbound {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.outbound[addr]
}

func (q *sendQueue) held() (frames int, bytes int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.frames), q.bytes
}

func hurriedCall(from Transport, to string, m Message) error {
	_, err := from.Call(context.Background(), to, Request{Service: ServiceUser, Timeout: 10 * ms, Message: m})
	return err
}

func TestAddrIsLoopbackOrAdvertisedOrEmpty(t *testing.T) {
	if addr := listen(t, Config{}, nil).Addr(); !strings.HasPrefix(addr, "127.0.0.1:") {
		t.Errorf("default address is %q", addr)
	}
	if addr := listen(t, Config{Advertise: "node.test:7"}, nil).Addr(); addr != "node.test:7" {
		t.Errorf("advertised address is %q", addr)
	}
	if addr := listen(t, Config{Addr: "localhost:0"}, nil).Addr(); !strings.HasPrefix(addr, "localhost:") {
		t.Errorf("the address of a name is %q", addr)
	}
	a, b := listen(t, Config{DialOnly: true}, nil), listen(t, Config{Advertise: "localhost:0"}, echo)
	if a.Addr() != "" || !strings.HasPrefix(b.Addr(), "localhost:") {
		t.Errorf("addresses are %q and %q", a.Addr(), b.Addr())
	}
	must(t, ping(a, b.Addr()))
}

func TestCallerBacksOffAndReconnects(t *testing.T) {
	l, a := rawListen(t), listen(t, Config{}, nil)
	addr := l.Addr().String()
	up := make(chan struct{})
	var wg sync.WaitGroup
	defer wg.Wait()
	defer l.Close()
	b := listen(t, Config{}, echo)
	wg.Go(func() { // keeps the port while b is down, so that no other test can take it
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			select {
			case <-up:
				if c := b.welcome(conn); c != nil {
					c.run()
				}
			default:
			}
			conn.Close()
		}
	})
	defer a.Close()

	start := time.Now()
	for range 500 {
		wantError(t, ping(a, addr), ErrUnreachable)
	}
	if dials, most := a.Stats().Dials, 1+int64(time.Since(start)/(minBackoff*3/4)); dials > most {
		t.Errorf("dialled %d times, want at most %d", dials, most)
	}
	close(up)
	testenv.Eventually(t, "the caller reconnects", func() bool { return ping(a, addr) == nil })
}

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	var b backoff
	for _, want := range []int64{50, 100, 200, 400, 800, 1600, 2000, 2000} {
		if b = b.after(io.EOF, ErrUnreachable); b.pause.Milliseconds() != want {
			t.Fatalf("pause is %v, want %d ms", b.pause, want)
		}
	}
}

func TestBrokenConnectionIsRedialledAtOnce(t *testing.T) {
	g := newGate()
	a, b := listen(t, Config{}, nil), listen(t, Config{}, g.handle)
	held := g.hold(a, b.Addr(), nil)
	b.mu.RLock()
	for c := range b.inbound {
		c.wire.socket.Close()
	}
	b.mu.RUnlock()
	wantError(t, <-held, ErrUnreachable)
	must(t, ping(a, b.Addr()))
}

func TestPeerThatNeverReadsHoldsNoCallerAndNoMemory(t *testing.T) {
	l, a := rawListen(t), listen(t, Config{}, nil)
	addr, big := l.Addr().String(), Message{Body: make([]byte, 4<<20)}
	wantError(t, hurriedCall(a, addr, big), ErrTimeout) // in the handshake
	rawAccept(t, l).greeted()
	var wg sync.WaitGroup
	for range 20 {
		wg.Go(func() {
			for range 10 {
				if err := hurriedCall(a, addr, big); !errors.Is(err, ErrTimeout) {
					t.Errorf("error is %v, want a timeout", err)
				}
			}
		})
	}
	wg.Wait()
	if frames, size := a.outboundTo(addr).queue.held(); frames > 1 || size > 5<<20 {
		t.Errorf("%d frames and %d bytes are held, want at most a ping and the write under way", frames, size)
	}
}

func TestOnlyOneCallWaitsForAPeerKnownToStall(t *testing.T) {
	l, a := rawListen(t), listen(t, Config{}, nil)
	addr := l.Addr().String()
	wantError(t, hurriedCall(a, addr, Message{}), ErrTimeout)
	a.outboundTo(addr).fail(errSilent)
	testenv.Eventually(t, "a call waits for the next attempt", func() bool { return errors.Is(hurriedCall(a, addr, Message{}), ErrTimeout) })
	wantText(t, ping(a, addr), ErrUnreachable, "silent")
}

func TestSlowHandlerDoesNotCostTheConnection(t *testing.T) {
	g := newGate()
	a, b := listen(t, Config{}, nil), listen(t, Config{}, g.handle)
	must(t, ping(a, b.Addr()))
	held := g.hold(a, b.Addr(), nil)
	c := a.outboundTo(b.Addr())
	before := c.wire.progress.Load()
	wantError(t, hurriedCall(a, b.Addr(), text("hold")), ErrTimeout)
	testenv.Eventually(t, "the ping is answered", func() bool { return c.wire.progress.Load() > before })
	c.probe.Reset(0)
	testenv.Eventually(t, "the probe ends", func() bool { c.mu.Lock(); defer c.mu.Unlock(); return c.probe == nil })
	close(g.open)
	must(t, <-held)
}

func TestCallerThatNeverReadsHoldsBoundedMemory(t *testing.T) {
	const limit = 18 << 20
	g, value := newGate(), Message{Body: make([]byte, 1<<20)}
	b := listen(t, Config{MaxConnBytes: limit}, func(ctx context.Context, req Message) (Message, error) {
		_, err := g.handle(ctx, req)
		return value, err
	})
	p := rawDial(t, b.Addr()).greeted()
	for range 100 {
		p.say(goldenRequest)
		<-g.entered
	}
	close(g.open)
	testenv.Eventually(t, "the handlers return", func() bool { return b.running.Load() == 0 })
	for range 100 {
		p.say(goldenRequest)
	}
	must(t, ping(listen(t, Config{}, nil), b.Addr()))
	b.mu.RLock()
	defer b.mu.RUnlock()
	for c := range b.inbound {
		if _, size := c.queue.held(); size > limit+64<<10 {
			t.Errorf("%d bytes are queued, the limit is %d", size, limit)
		}
	}
	if s := b.Stats(); s.RepliesDropped < 50 || s.Served > 102 {
		t.Errorf("%+v, want most replies dropped and the later requests unread", s)
	}
}

func TestEachBoundRefusesAndRecovers(t *testing.T) {
	big := make([]byte, 10<<20)
	for _, c := range []struct {
		want             string
		caller, listener Config
		body             []byte
	}{
		{"are under way (MaxCalls)", Config{MaxCalls: 1}, Config{}, nil},
		{"on this connection (MaxCalls)", Config{}, Config{MaxCalls: 1}, nil},
		{"MaxConnBytes", Config{}, Config{MaxConnBytes: 18 << 20}, big},
	} {
		g := newGate()
		a, b := listen(t, c.caller, nil), listen(t, c.listener, g.handle)
		held := g.hold(a, b.Addr(), c.body)
		_, err := send(a, b.Addr(), Message{Body: c.body})
		wantText(t, err, ErrOverloaded, c.want)
		close(g.open)
		must(t, <-held)
		must(t, ping(a, b.Addr()))
		if s := a.Stats(); s.Calls != 3 || s.Overloaded != 1 || s.Dials != 1 {
			t.Errorf("%+v, want three calls on one connection, one refused", s)
		}
	}
}

func TestIdleOutboundConnectionMakesRoom(t *testing.T) {
	g := newGate()
	a, b, c := listen(t, Config{MaxConns: 1}, nil), listen(t, Config{}, g.handle), listen(t, Config{}, echo)
	held := g.hold(a, b.Addr(), nil)
	wantText(t, ping(a, c.Addr()), ErrOverloaded, "MaxConns")
	close(g.open)
	must(t, <-held)
	must(t, ping(a, c.Addr()))
	testenv.Eventually(t, "the idle connection closes", func() bool { return b.Stats().ConnsIn == 0 })
	must(t, ping(a, b.Addr()))
}

func TestIdleInboundConnectionMakesRoom(t *testing.T) {
	g := newGate()
	cfg := Config{Secret: testSecret, MaxConns: 1}
	a, b, server := listen(t, cfg, nil), listen(t, cfg, nil), listen(t, cfg, g.handle)
	held := g.hold(a, server.Addr(), nil)
	wantText(t, ping(b, server.Addr()), ErrOverloaded, "MaxConns")
	close(g.open)
	must(t, <-held)
	testenv.Eventually(t, "the newcomer is served", func() bool { return ping(b, server.Addr()) == nil })
	testenv.Eventually(t, "the idle connection closes", func() bool { return a.Stats().ConnsOut == 0 })
}

func TestEitherEndClosesOnlyIdleConnections(t *testing.T) {
	for _, cfgs := range [][2]Config{{{IdleTimeout: 20 * ms}, {}}, {{}, {IdleTimeout: 20 * ms}}} {
		g := newGate()
		busy, idle, b := listen(t, cfgs[0], nil), listen(t, cfgs[0], nil), listen(t, cfgs[1], g.handle)
		held := make(chan error, 1)
		go func() {
			err := ErrOverloaded
			for errors.Is(err, ErrOverloaded) { // a busy machine may leave a new connection idle
				_, err = send(busy, b.Addr(), text("hold"))
			}
			held <- err
		}()
		<-g.entered
		testenv.Eventually(t, "a call is answered", func() bool { return ping(idle, b.Addr()) == nil })
		testenv.Eventually(t, "one connection is left", func() bool { return idle.Stats().ConnsOut == 0 && b.Stats().ConnsIn == 1 })
		close(g.open)
		must(t, <-held)
	}
}

func TestCallerThatSaysNothingIsDropped(t *testing.T) {
	p := rawDial(t, listen(t, Config{DialTimeout: 10 * ms}, echo).Addr())
	_, err := p.Read(make([]byte, 1))
	wantError(t, err, io.EOF)
}

func TestHandlerThatExitsItsGoroutineFreesItsPlace(t *testing.T) {
	b := listen(t, Config{MaxHandlers: 1}, func(_ context.Context, req Message) (Message, error) {
		if req.Head != nil {
			runtime.Goexit()
		}
		return req, nil
	})
	rawDial(t, b.Addr()).greeted().say(goldenRequest)
	testenv.Eventually(t, "the handler exits", func() bool { return b.Stats().RepliesDropped == 1 })
	must(t, ping(b, b.Addr()))
}

func TestQueuedFramesShareOneWrite(t *testing.T) {
	q, w := newSendQueue(), newWireConn(new(recordingConn), new(counters))
	for id := range uint64(32) {
		q.push(frame{kind: kindReply, id: id, Message: Message{Body: make([]byte, 4096)}})
	}
	q.withdraw(7)
	q.close()
	must(t, q.drain(w))
	if writes, sent := w.stats.writes.Load(), w.stats.sentBytes.Load(); writes != 1 || sent != 31*(headerSize+4096) {
		t.Errorf("sent %d bytes in %d writes, want 31 frames in one", sent, writes)
	}
}

func TestLazyContextEndsWithoutBeingWaitedOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		late := &lazyContext{parent: t.Context(), deadline: time.Now().Add(time.Second)}
		early := &lazyContext{parent: t.Context(), deadline: late.deadline}
		must(t, late.Err())
		if !early.finish() {
			t.Error("finishing before the deadline was late")
		}
		wantError(t, early.Err(), context.Canceled)
		time.Sleep(time.Second)
		wantError(t, late.Err(), context.DeadlineExceeded)
		<-late.Done()
	})
}
