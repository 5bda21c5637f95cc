package dht

import (
	"cmp"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

const (
	defaultLeafSize = 16
	defaultTimeout  = time.Second
	defaultInterval = time.Second
	maxDuration     = 24 * time.Hour
	maxContacts     = 256 // seeds or entries
)

// Config describes a [Node].
type Config struct {
	// Transport is required. The node answers [transport.ServiceDHT] on it.
	Transport transport.Transport

	// SeedAddrs are the addresses of up to 256 nodes to join through. The node's
	// own may be among them. With no others, Join founds a ring.
	SeedAddrs []string

	// Name fixes the node's place, Hash(Name), and must be unique in the ring.
	// The default is the transport's address.
	Name string

	// LeafSize is the size of the leaf set: an even number from 2 to 64, by
	// default 16. Lookups stay right while fewer than LeafSize/2 adjacent nodes
	// crash at once.
	LeafSize int

	// Distance says how far away a peer is, in any unit. Of the peers that would
	// serve a route equally well, the nearest is kept; no key's home changes. It
	// runs under the node's lock, so it must not block or call the node. By
	// default all peers are equally near.
	Distance func(Peer) float64

	// Timeout bounds one call, and four times Timeout bounds a lookup. The
	// default is one second.
	Timeout time.Duration

	// Interval is the pause between steps. The default is one second.
	Interval time.Duration

	Clock  coopcache.Clock // the default is the system's
	Logger *slog.Logger    // the default is slog.Default()
	Seed   uint64          // of the node's random choices; the default is a random one
	Manual bool            // start no goroutine: the caller calls Step
}

// ClientConfig describes a [Client].
type ClientConfig struct {
	// Transport is required. The client only makes calls on it.
	Transport transport.Transport

	// Entries are the addresses of 1 to 256 nodes of one ring.
	Entries []string

	// Timeout bounds one call, and four times Timeout bounds a lookup. The
	// default is one second.
	Timeout time.Duration

	// Interval is the pause between steps. The default is one second.
	Interval time.Duration

	Clock  coopcache.Clock // the default is the system's
	Logger *slog.Logger    // the default is slog.Default()
	Seed   uint64          // of the client's random choices; the default is a random one
	Manual bool            // start no goroutine: the caller calls Step
}

func (c *Config) validate() error {
	if err := checkCalls(c.Transport, c.Timeout, c.Interval); err != nil {
		return err
	}
	if c.LeafSize < 0 || c.LeafSize > maxLeafSize || c.LeafSize%2 != 0 {
		return invalid("LeafSize is %d; want an even number from 2 to %d, or 0 for %d", c.LeafSize, maxLeafSize, defaultLeafSize)
	}
	if err := checkAddrs("Transport.Addr", c.Transport.Addr()); err != nil {
		return err
	}
	return checkAddrs("SeedAddrs", c.SeedAddrs...)
}

func (c *ClientConfig) validate() error {
	if err := checkCalls(c.Transport, c.Timeout, c.Interval); err != nil {
		return err
	}
	if len(c.Entries) == 0 {
		return invalid("Entries is empty; want the address of at least one node")
	}
	return checkAddrs("Entries", c.Entries...)
}

func checkCalls(t transport.Transport, timeout, interval time.Duration) error {
	switch {
	case t == nil:
		return invalid("Transport is nil; want one from package transport")
	case timeout < 0 || timeout > maxDuration:
		return invalid("Timeout is %v; want up to %v, or 0 for %v", timeout, maxDuration, defaultTimeout)
	case interval < 0:
		return invalid("Interval is %v; want a positive duration, or 0 for %v", interval, defaultInterval)
	}
	return nil
}

func checkAddrs(field string, addrs ...string) error {
	if len(addrs) > maxContacts {
		return invalid("%s has %d addresses; want at most %d", field, len(addrs), maxContacts)
	}
	for _, addr := range addrs {
		if addr == "" || len(addr) > maxAddrSize {
			return invalid("%s has the address %.40q, of %d bytes; want 1 to %d", field, addr, len(addr), maxAddrSize)
		}
	}
	return nil
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: dht: %s", coopcache.ErrConfig, fmt.Sprintf(format, args...))
}

// newRandom mixes id in, so that nodes that are given one seed still differ.
func newRandom(seed uint64, id ID) *rand.Rand {
	return rand.New(rand.NewPCG(cmp.Or(seed, rand.Uint64()), id.number().lo))
}

// distinct returns a copy of list without repeats, in its order.
func distinct[T comparable](list []T) []T {
	out := make([]T, 0, len(list))
	for _, v := range list {
		if !slices.Contains(out, v) {
			out = append(out, v)
		}
	}
	return out
}
