package cluster

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/transport"
)

func TestMain(m *testing.M) {
	if flag.Parse(); testing.Short() {
		objects = 60
	}
	goleak.VerifyTestMain(m)
}

var quiet = slog.New(slog.DiscardHandler)

// An array is nodes with their real loops, on an in-memory network, in a synctest bubble.
type array struct {
	*testing.T
	net   *transport.Network
	tune  func(*Config)
	loads atomic.Int64

	mu     sync.Mutex
	nodes  map[string]*Node
	list   Static
	lists  map[string]Static // for the nodes that disagree
	clocks map[string]*processClock
}

// inArray runs f on members a, b, c and so on, once all are ready.
func inArray(t *testing.T, size int, tune func(*Config), f func(a *array)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		a := newArray(t, transport.NetworkConfig{Delay: time.Millisecond}, size, tune)
		defer a.close()
		f(a)
	})
}

func newArray(t *testing.T, netCfg transport.NetworkConfig, size int, tune func(*Config)) *array {
	net, err := transport.NewNetwork(netCfg)
	if err != nil {
		t.Fatal(err)
	}
	a := &array{T: t, net: net, tune: tune, nodes: map[string]*Node{}, lists: map[string]Static{}, clocks: map[string]*processClock{}}
	for i := range size {
		a.list = append(a.list, coopcache.Member{ID: string(rune('a' + i))})
	}
	for _, m := range a.list {
		a.start(m.ID)
	}
	a.settle()
	return a
}

func (a *array) start(id string, tunes ...func(*Config)) *Node {
	a.Helper()
	tr, err := a.net.Listen(id)
	if err != nil {
		a.Fatal(err)
	}
	clock := new(processClock)
	cfg := Config{Transport: tr, Logger: quiet, Clock: clock, Members: MembershipFunc(func(context.Context) ([]coopcache.Member, error) {
		a.mu.Lock()
		defer a.mu.Unlock()
		if own := a.lists[id]; own != nil {
			return own, nil
		}
		return a.list, nil
	})}
	for _, tune := range append([]func(*Config){a.tune}, tunes...) {
		if tune != nil {
			tune(&cfg)
		}
	}
	n, err := New(cfg)
	if err != nil {
		a.Fatal(err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.nodes[id], a.clocks[id] = n, clock
	return n
}

func asClient(c *Config)   { c.Client = true }
func noHot(c *Config)      { c.MaxHotBytes = -1 }
func oneCopy(c *Config)    { c.Copies, c.MaxHotBytes = 1, -1 }
func pass(d time.Duration) { time.Sleep(d) } // of the bubble's clock

func (a *array) node(id string) *Node {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.nodes[id]
}

func (a *array) ids() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	var ids []string
	for id := range a.nodes {
		ids = append(ids, id)
	}
	slices.Sort(ids)
	return ids
}

func (a *array) except(ids ...string) []string {
	return slices.DeleteFunc(a.ids(), func(id string) bool { return slices.Contains(ids, id) })
}

func (a *array) setList(list Static) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.list = list
}

func (a *array) setListOf(id string, list Static) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.lists[id] = list
}

func (a *array) remove(id string) *Node {
	a.mu.Lock()
	defer a.mu.Unlock()
	n := a.nodes[id]
	delete(a.nodes, id)
	return n
}

// kill is kill -9: no message and no record comes of it.
func (a *array) kill(id string) {
	a.net.Crash(id)
	n := a.remove(id)
	n.closeOnce.Do(func() {
		n.run.Serving.Enter(run.Closed)
		n.jobs.stop()
		_ = n.shut()
	})
}

func (a *array) stop(id string) {
	n := a.remove(id)
	if err := errors.Join(n.Close(), n.cfg.Transport.Close()); err != nil {
		a.Error(err)
	}
}

// freeze is SIGSTOP: the node's timers stop with its messages.
func (a *array) freeze(id string) (thaw func()) {
	a.mu.Lock()
	clock := a.clocks[id]
	a.mu.Unlock()
	clock.hold()
	a.net.Freeze(id)
	return func() {
		a.net.Thaw(id)
		clock.release()
	}
}

func (a *array) close() {
	for _, id := range a.ids() {
		a.kill(id)
	}
	a.net.Close()
}

func (a *array) until(what string, cond func() bool) {
	a.Helper()
	for deadline := time.Now().Add(time.Minute); !cond(); pass(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			a.Fatalf("gave up waiting until %s", what)
		}
	}
}

// settle waits until every node has restored and sent its log.
func (a *array) settle() {
	a.Helper()
	pass(2500 * time.Millisecond)
	for _, id := range a.ids() {
		n := a.node(id)
		a.until(id+" has settled", func() bool { return !n.Restoring() && n.Stats().LogPending == 0 })
	}
}

func (a *array) load(_ context.Context, key string) (coopcache.Object, error) {
	a.loads.Add(1)
	return object("value of " + key), nil
}

func object(value string) coopcache.Object { return coopcache.Object{Value: []byte(value)} }

// objects is how many a sweep fetches.
var objects = 200

// cases returns all, or under -short only the last.
func cases[T any](all ...T) []T {
	if testing.Short() {
		return all[len(all)-1:]
	}
	return all
}

// sweep fetches every object, spread over the given nodes, and returns the loads that it caused.
func (a *array) sweep(ids ...string) int64 {
	a.Helper()
	before := a.loads.Load()
	var wg sync.WaitGroup
	for i := range objects {
		wg.Go(func() {
			key := fmt.Sprint("k", i)
			if obj, err := a.node(ids[i%len(ids)]).Fetch(a.Context(), key, a.load); err != nil || string(obj.Value) != "value of "+key {
				a.Errorf("fetch %s: %q, %v", key, obj.Value, err)
			}
		})
	}
	wg.Wait()
	return a.loads.Load() - before
}

func (a *array) fill() {
	a.Helper()
	if loads := a.sweep(a.ids()...); loads != int64(objects) {
		a.Fatalf("%d loads of %d cold objects", loads, objects)
	}
	a.settle()
}

func (a *array) wantAllHit(when string, ids ...string) {
	a.Helper()
	if loads := a.sweep(ids...); loads != 0 {
		a.Errorf("%s: %d of %d objects missed", when, loads, objects)
	}
}

// wantValue checks what Get gives on each node. "" is a miss.
func (a *array) wantValue(key, want string, ids ...string) {
	a.Helper()
	for _, id := range ids {
		obj, err := a.node(id).Get(a.Context(), key)
		if string(obj.Value) != want || (want == "") != errors.Is(err, coopcache.ErrNotFound) {
			a.Errorf("%s has %q, %v under %q; want %q", id, obj.Value, err, key, want)
		}
	}
}

func (a *array) must(err error) {
	a.Helper()
	if err != nil {
		a.Fatal(err)
	}
}

// keyOf returns a key whose first owners are the given ones.
func (a *array) keyOf(owners ...string) string {
	placer := a.node(a.ids()[0]).Placer()
	for i := range 10000 {
		if key := fmt.Sprint("key", i); slices.Equal(placer.AppendOwners(nil, key, len(owners)), owners) {
			return key
		}
	}
	a.Fatalf("no key has the owners %v", owners)
	return ""
}

func (a *array) sum(field func(Stats) int64) (total int64) {
	for _, id := range a.ids() {
		total += field(a.node(id).Stats())
	}
	return total
}

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}

// A processClock may be set wrong, and holds its timers back while its process is stopped.
type processClock struct {
	skew time.Duration

	mu      sync.Mutex
	stopped bool
	held    []func()
}

func skewBy(d time.Duration) func(*Config) {
	return func(c *Config) { c.Clock.(*processClock).skew = d }
}

func (c *processClock) Now() time.Time { return time.Now().Add(c.skew) }

func (c *processClock) AfterFunc(d time.Duration, f func()) coopcache.Timer {
	return time.AfterFunc(d, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.stopped {
			c.held = append(c.held, f)
		} else {
			f()
		}
	})
}

func (c *processClock) hold() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopped = true
}

func (c *processClock) release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range c.held {
		f()
	}
	c.stopped, c.held = false, nil
}
