package sim

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store/policy"
)

// MaxNodes is the most nodes in one run, those that have left included.
const MaxNodes = 100_000

// The defaults of a [Latency].
const (
	DefaultPeerLatency   = 5 * time.Millisecond
	DefaultOriginLatency = 100 * time.Millisecond
)

const maxCacheBytes = 1 << 60

// Config sets up one run. The zero value is one cache with the store's defaults.
type Config struct {
	// Scheme is the topology. The default is [Single].
	Scheme Scheme

	// Policy chooses what the caches evict: one from package policy, [Belady] or
	// your own. The default is the store's.
	Policy policy.Factory

	// MaxBytes is the size of each cache that takes clients' requests. The default is 64 MiB.
	MaxBytes int64

	// Overhead is added to each object's size in every store, for its key and
	// bookkeeping. The default is 0: only bodies count, as in other simulators.
	Overhead int64

	// Seed decides every chance in the run. Zero is a seed like any other.
	Seed uint64

	// Events happen in the order in which they fall due, and else in this order. The default is none.
	Events []Event

	// ChurnEvery has a random node crash each time that this many requests have
	// passed, just after the one that is longest down has come back empty. The default is 0, never.
	ChurnEvery int64

	// StepEvery rations periodic work: this many requests earn one step of one
	// node. Each of Events also earns every node ten. The default is 32.
	StepEvery int64

	// Latency is the model of time.
	Latency Latency

	// OnProgress, if set, is told from time to time how many more requests are done.
	OnProgress func(requests int64)
}

// Latency says what a request costs. A hit in its own node's memory is free, a
// lost call costs its timeout, and nothing waits in a queue.
type Latency struct {
	Peer   time.Duration // the round trip of a call between nodes; default 5 ms
	Origin time.Duration // a load from the origin; default 100 ms

	// Bytes a second, to add the time of a transfer. The default is 0, no such
	// time. A call that is slower than its timeout fails, as it would for real.
	PeerRate, OriginRate int64
}

// A Scheme is a topology of nodes. Its fields are its own settings.
type Scheme interface {
	// Name returns the scheme's name in a [Result].
	Name() string

	// build adds the scheme's nodes to w, and starts them.
	build(ctx context.Context, w *world) (topology, error)

	// totalBytes returns [Result.TotalBytes] for a Config.MaxBytes.
	totalBytes(each int64, s Summary) int64
}

// A topology is what the replay needs to know of a scheme.
type topology struct {
	// entry returns the node that takes a client's requests.
	entry func(client int) *node

	// grow adds a node, not yet started, for a Join that finds none down. Nil if the scheme cannot grow.
	grow func() *node

	// prepare, if set, runs before each request, at no cost to it.
	prepare func(ctx context.Context, entry *node, key string)
}

func (c Config) withDefaults() (Config, error) {
	l := &c.Latency
	for _, f := range []struct {
		name       string
		value, max int64
	}{
		{"MaxBytes", c.MaxBytes, maxCacheBytes},
		{"Overhead", c.Overhead, 1 << 30},
		{"ChurnEvery", c.ChurnEvery, never},
		{"StepEvery", c.StepEvery, 1 << 30},
		{"Latency.Peer, in nanoseconds,", int64(l.Peer), int64(time.Hour)},
		{"Latency.Origin, in nanoseconds,", int64(l.Origin), int64(time.Hour)},
		{"Latency.PeerRate", l.PeerRate, never},
		{"Latency.OriginRate", l.OriginRate, never},
	} {
		if f.value < 0 || f.value > f.max {
			return c, configError("%s is %d; want 0 to %d", f.name, f.value, f.max)
		}
	}
	if c.Scheme == nil {
		c.Scheme = Single{}
	}
	if c.OnProgress == nil {
		c.OnProgress = func(int64) {}
	}
	c.MaxBytes = cmp.Or(c.MaxBytes, 64<<20)
	c.StepEvery = cmp.Or(c.StepEvery, 32)
	l.Peer = cmp.Or(l.Peer, DefaultPeerLatency)
	l.Origin = cmp.Or(l.Origin, DefaultOriginLatency)
	return c, nil
}

// times returns the room on count nodes, or as near as a size can say.
func times(count int, size int64) int64 {
	if count > 0 && size > maxCacheBytes/int64(count) {
		return maxCacheBytes
	}
	return int64(count) * size
}

func configError(format string, args ...any) error {
	return fmt.Errorf("%w: sim: %s", coopcache.ErrConfig, fmt.Sprintf(format, args...))
}

// transfer returns the time that bytes take at a rate, up to a day.
func transfer(bytes, rate int64) time.Duration {
	if rate == 0 {
		return 0
	}
	return time.Duration(min(float64(bytes)/float64(rate), 24*3600) * float64(time.Second))
}
