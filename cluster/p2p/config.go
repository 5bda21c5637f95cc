package p2p

import (
	"cmp"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

const (
	defaultMaxAge    = time.Hour
	defaultTimeout   = time.Second
	defaultMaxWait   = 10 * time.Second
	defaultBusyAfter = 16
	defaultNeighbors = 4
	defaultMaxHomed  = 1 << 14

	maxNeighbors = 16 // the ring's leaf set
	maxProxyKeys = 4
	maxDuration  = 100 * 365 * 24 * time.Hour

	// copyOverhead is about the heap that a copy takes beside its key and value.
	copyOverhead = 360
)

// Config sets up a [Client]. Only Transport is required. The clients of one
// group need the same Scheme and MaxAge. Those that differ in Scheme log it, and
// count it in [Stats].
type Config struct {
	// Transport carries [transport.ServiceP2P] and, in every scheme but [Index], the ring.
	Transport transport.Transport

	// Scheme says how objects are found. The default is [Popular].
	Scheme Scheme

	// SeedAddrs are the addresses of clients to join through. With none, Join founds a group.
	SeedAddrs []string

	// Proxy is the address of this client's [Proxy]. [History] and [Index] need
	// it, and the other schemes refuse it.
	Proxy string

	// ProxyKeys are up to four public keys of proxies. With any, the client takes
	// from others only what one of them has signed. The default is none.
	ProxyKeys []ed25519.PublicKey

	// MaxBytes bounds the client's own objects and those that it stores as a
	// home, together. The default is 64 MiB.
	MaxBytes int64

	// Policy chooses what to evict. The default is that of package store.
	Policy policy.Factory

	// Size says what an object counts against MaxBytes and UploadRate. The
	// default is its key, its value and 360 bytes.
	Size func(key string, value []byte) int64

	// MaxAge is how long the copies of one load or Put may live among clients.
	// So it bounds how long a deleted object survives. The default is an hour.
	MaxAge time.Duration

	// UploadRate bounds the bytes a second of objects that the client sends, other
	// than by Put. It saves up one second's worth, and may overdraw by one
	// object. Negative means none at all. The default is no bound.
	UploadRate int64

	// BusyAfter is how many requests for one object make the client busy with
	// it. The count halves each minute. Negative means never. The default is 16.
	BusyAfter int

	// MaxPopular bounds the objects in the popular directory, or in the search
	// history. MaxHints bounds the hints in one reply, and HalfLife ages popular
	// counts. The defaults are those of package popdir.
	MaxPopular, MaxHints int
	HalfLife             time.Duration

	// MaxHomed bounds the objects whose delegates the client keeps as their
	// home. The default is 16,384.
	MaxHomed int

	// Neighbors is how many clients are told what this one has fetched, under
	// [History]. The default is 4, and the limit 16.
	Neighbors int

	// Timeout bounds a call to another client, the transfer included. The default is a second.
	Timeout time.Duration

	// MaxWait bounds a wait for another client's load, and a call to the proxy.
	// After it the client loads for itself. The default is ten seconds.
	MaxWait time.Duration

	// OnCall is told of each time that the client has asked a node for an
	// object. It runs on the caller's goroutine, under no lock. The default is none.
	OnCall func(Call)

	Clock  coopcache.Clock // the default is the system's
	Logger *slog.Logger    // the default is slog.Default()
	Seed   uint64          // of the client's random choices; the default is a random one
	Manual bool            // start no goroutine: the caller calls Work and Step
}

// A Call is one request for an object, as its asker saw it.
type Call struct {
	Key    string
	Addr   string // who was asked; a home also asks itself
	Keeper bool   // it was asked as the object's home or proxy, not as a delegate
	Hit    bool   // it sent the object
}

func (c Config) withDefaults() (Config, error) {
	c.Scheme = cmp.Or(c.Scheme, Popular)
	if err := cmp.Or(checkTransport(c.Transport), c.checkScheme(), c.checkNumbers()); err != nil {
		return c, err
	}
	c.ProxyKeys = slices.Clone(c.ProxyKeys)
	if c.Size == nil {
		c.Size = func(key string, value []byte) int64 { return int64(len(key) + len(value) + copyOverhead) }
	}
	if c.OnCall == nil {
		c.OnCall = func(Call) {}
	}
	c.MaxAge = cmp.Or(c.MaxAge, defaultMaxAge)
	c.BusyAfter = cmp.Or(c.BusyAfter, defaultBusyAfter)
	c.MaxHomed = cmp.Or(c.MaxHomed, defaultMaxHomed)
	c.Neighbors = cmp.Or(c.Neighbors, defaultNeighbors)
	c.Timeout = cmp.Or(c.Timeout, defaultTimeout)
	c.MaxWait = cmp.Or(c.MaxWait, defaultMaxWait)
	c.Clock = loop.ClockOrSystem(c.Clock)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.Seed = cmp.Or(c.Seed, rand.Uint64())
	return c, nil
}

func checkTransport(t transport.Transport) error {
	if t == nil {
		return invalid("Transport is nil; want one from package transport")
	}
	if len(t.Addr()) > maxAddrSize {
		return invalid("the transport's address has %d bytes; the limit is %d", len(t.Addr()), maxAddrSize)
	}
	return nil
}

func (c Config) checkScheme() error {
	switch proxied := c.Scheme.HasProxy(); {
	case !slices.Contains(Schemes(), c.Scheme):
		return invalid("Scheme is %q; want one of %v", c.Scheme, Schemes())
	case proxied && c.Proxy == "":
		return invalid("Proxy is empty; the scheme %s needs a proxy's address", c.Scheme)
	case !proxied && (c.Proxy != "" || len(c.ProxyKeys) > 0):
		return invalid("Proxy or ProxyKeys is set, but the scheme %s has no proxy; want the scheme %s or %s", c.Scheme, History, Index)
	case len(c.ProxyKeys) > maxProxyKeys:
		return invalid("ProxyKeys has %d keys; the limit is %d", len(c.ProxyKeys), maxProxyKeys)
	}
	for i, key := range c.ProxyKeys {
		if len(key) != ed25519.PublicKeySize {
			return invalid("ProxyKeys[%d] has %d bytes; want an Ed25519 public key, of %d", i, len(key), ed25519.PublicKeySize)
		}
	}
	return nil
}

func (c Config) checkNumbers() error {
	return cmp.Or(
		checkRange("MaxAge", c.MaxAge, maxDuration),
		checkRange("Timeout", c.Timeout, time.Hour),
		checkRange("MaxWait", c.MaxWait, 24*time.Hour),
		checkRange("MaxPopular", c.MaxPopular, maxListed),
		checkRange("MaxHomed", c.MaxHomed, maxListed),
		checkRange("MaxHints", c.MaxHints, maxHints),
		checkRange("Neighbors", c.Neighbors, maxNeighbors),
	)
}

func checkRange[T int | time.Duration](field string, value, limit T) error {
	if value < 0 || value > limit {
		return invalid("%s is %v; want up to %v, or 0 for the default", field, value, limit)
	}
	return nil
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: p2p: %s", coopcache.ErrConfig, fmt.Sprintf(format, args...))
}
