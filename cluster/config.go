package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

// MaxCopies is the most members that hold one object.
const MaxCopies = 4

// A PlacerFunc builds the placer for a list of members, which is sorted by ID.
type PlacerFunc func(members []coopcache.Member) (coopcache.Placer, error)

// A GroupedStore knows which objects are likely to be wanted together. The Store
// of package store/disk is one.
type GroupedStore interface {
	// GetCluster returns the objects of the key's cluster; objects[i] belongs to keys[i].
	GetCluster(ctx context.Context, key string) (keys []string, objects []coopcache.Object, err error)
}

// Config sets up a [Node]. Transport and Members are required. All the nodes of
// an array need the same Service, Array, Placer, Copies, Quorum, Timeout and VouchTime:
// see [Node.Conflicts].
type Config struct {
	Transport transport.Transport

	// Service lets several arrays share a transport. The default is [transport.ServiceArray].
	Service transport.Service

	// Array names the array. Nodes with different names refuse each other's calls, so
	// that two arrays cannot mix when one gets an address of the other's. The default is "".
	Array string

	// Members is asked for the list at the start, and then at each Step.
	Members Membership

	// ID is this node's name in the list. The default is the transport's address.
	ID string

	// Client makes a node that owns nothing, and so must not be in the list.
	Client bool

	// Placer divides the keys. The default is [tulip.Placer] with no options.
	Placer PlacerFunc

	// Copies is the number of members that hold each object, up to [MaxCopies].
	// The default is 2.
	Copies int

	// Store holds this member's share, and must be written only through the node.
	// It has to keep the version that Put gives it. As a [coopcache.Lister], or with a
	// method Keys() iter.Seq[string], it can restore other members' copies.
	//
	// What it holds at the start is served if a node of this ID left it and no write
	// can have been missed since. After a kill that needs a store of package store/disk,
	// as this one, a tier of it or Grouped: the node keeps its journal there, at the cost
	// of a sync for each write. The default is a memory store.
	Store coopcache.Store

	// Grouped lets a node that has read an object from this member fetch the rest
	// of its cluster as hot copies. Set it to the disk store that is Store, or one
	// of its tiers. The default is none.
	Grouped GroupedStore

	// MaxBytes bounds the default store and the hot copies together. It cannot be
	// set beside a Store. The default is 64 MiB.
	MaxBytes int64

	// MaxHotBytes bounds the hot copies, of which none may take over an eighth.
	// Negative means none. The default is an eighth of MaxBytes, so 8 MiB beside a Store; in a client it is
	// all of MaxBytes, or none if its transport has no address.
	MaxHotBytes int64

	// MaxHotAge is how long a hot copy is served before its owner is asked again.
	// It bounds how long a Refresh elsewhere goes unseen; a write is seen at once.
	// The default is a minute.
	MaxHotAge time.Duration

	// Size says what an object counts against MaxBytes, MaxHotBytes and
	// RestoreRate. The default is what it takes on the heap.
	Size func(key string, value []byte) int64

	// LogInterval is the time between sendings of the change log, which goes sooner
	// once it has eight changes. The default is a second.
	LogInterval time.Duration

	// RestoreRate bounds the bytes a second that this node copies to restore its
	// share. The default is 32 MiB.
	RestoreRate int64

	// HandoverTime is how long after a change of members a miss asks the key's
	// previous owners before the origin. The default is ten minutes.
	HandoverTime time.Duration

	// Timeout bounds a call to a peer. One that takes over a quarter of it to
	// answer a read is slow. The default is a second.
	Timeout time.Duration

	// MaxWait bounds a wait for another caller's load. After it the waiter loads
	// for itself, and stores nothing. A load that takes ten times as long loses its
	// lease, and is not stored either. The default is a minute.
	MaxWait time.Duration

	// VouchTime is how long a node serves its copies after it last heard from the
	// witnesses. So it is also the longest that writes wait for a node that has
	// just gone silent, unless Timeout is longer. The default is two seconds.
	VouchTime time.Duration

	// Quorum says how many witnesses a node must reach. The default is [QuorumHalf].
	Quorum Quorum

	// MaxJournalBytes bounds the journal, where a write takes its key and 160
	// bytes. A node that misses more than this drops all its copies. The default is 8 MiB.
	MaxJournalBytes int64

	// Errors are up to 64 sentinels that keep their identity between nodes: if a loader's
	// error is one of them, by [errors.Is], so is the error of every waiter whose node lists
	// it too. They are told apart by their texts. [coopcache.ErrNotFound],
	// [coopcache.ErrTooLarge] and [context.DeadlineExceeded] always travel.
	Errors []error

	// Hooks are for tracing. The default is none.
	Hooks Hooks

	// Clock is the source of time. The default is the system's.
	Clock coopcache.Clock

	// Logger is told of changes of members and of their health. The default is [slog.Default].
	Logger *slog.Logger

	// Seed makes the names of runs, writes and leases repeatable, for tests. Nodes
	// with different IDs may share one, but a node that restarts needs another. The
	// default is a random seed.
	Seed uint64

	// Manual starts no goroutine: call [Node.Step] whenever time has passed. Since
	// the clock may then stand still, a write does not wait for a silent node.
	Manual bool
}

// A Quorum is a rule for how many witnesses a node must reach, itself included,
// to serve its copies and to write.
type Quorum uint8

const (
	// QuorumHalf is at least half, so that one member of two can carry on. If the
	// witnesses are split exactly in two, both sides carry on apart.
	QuorumHalf Quorum = iota

	// QuorumMajority is more than half. The guarantee then holds in every partition.
	QuorumMajority

	// QuorumOne lets any witness carry on alone. Each side of a partition serves
	// what the other has deleted, until they meet again.
	QuorumOne
)

// resolve checks c and fills in its defaults.
func (c Config) resolve() (Config, error) {
	if err := c.check(); err != nil {
		return c, fmt.Errorf("%w: cluster: %w", coopcache.ErrConfig, err)
	}
	c.Service = cmp.Or(c.Service, transport.ServiceArray)
	c.ID = cmp.Or(c.ID, c.Transport.Addr())
	c.Copies = cmp.Or(c.Copies, 2)
	c.MaxBytes = cmp.Or(c.MaxBytes, 64<<20)
	switch {
	case c.MaxHotBytes != 0:
		c.MaxHotBytes = max(c.MaxHotBytes, 0)
	case !c.Client:
		c.MaxHotBytes = c.MaxBytes / 8
	case c.Transport.Addr() != "":
		c.MaxHotBytes = c.MaxBytes
	}
	if !c.Client && c.Store == nil && c.MaxHotBytes >= c.MaxBytes {
		return c, fmt.Errorf("%w: cluster: MaxHotBytes is %d; want less than MaxBytes, %d, which includes it", coopcache.ErrConfig, c.MaxHotBytes, c.MaxBytes)
	}
	c.MaxHotAge = cmp.Or(c.MaxHotAge, time.Minute)
	c.LogInterval = cmp.Or(c.LogInterval, time.Second)
	c.RestoreRate = cmp.Or(c.RestoreRate, 32<<20)
	c.HandoverTime = cmp.Or(c.HandoverTime, 10*time.Minute)
	c.Timeout = cmp.Or(c.Timeout, time.Second)
	c.MaxWait = cmp.Or(c.MaxWait, time.Minute)
	c.VouchTime = cmp.Or(c.VouchTime, 2*time.Second)
	c.MaxJournalBytes = cmp.Or(c.MaxJournalBytes, 8<<20)
	c.Clock = loop.ClockOrSystem(c.Clock)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	if c.Placer == nil {
		c.Placer = tulip.Placer()
	}
	return c, nil
}

func (c Config) check() error {
	switch {
	case c.Transport == nil:
		return errors.New("the Transport is nil; want one from package transport")
	case c.Members == nil:
		return errors.New("the Members are nil; want Static, a DNS or a gossip.Group")
	case len(c.ID) > protocol.MaxNameSize || len(c.Transport.Addr()) > protocol.MaxNameSize:
		return fmt.Errorf("the ID has %d bytes and the address %d; want at most %d each", len(c.ID), len(c.Transport.Addr()), protocol.MaxNameSize)
	case c.Copies < 0 || c.Copies > MaxCopies:
		return fmt.Errorf("the number of Copies is %d; want 1 to %d, or 0 for 2", c.Copies, MaxCopies)
	case c.Quorum > QuorumOne:
		return fmt.Errorf("the Quorum is %d; want QuorumHalf, QuorumMajority or QuorumOne", c.Quorum)
	case c.Client && c.Store != nil:
		return errors.New("a Client owns nothing, so its Store must be nil")
	case c.Grouped != nil && c.Store == nil:
		return errors.New("there is a Grouped store but no Store; want the Store that it is part of")
	case c.Store != nil && c.MaxBytes != 0:
		return errors.New("there are both a Store and MaxBytes; size the Store itself, and the hot copies with MaxHotBytes")
	case c.Transport.Addr() == "" && (!c.Client || c.MaxHotBytes > 0):
		return errors.New("the Transport has no address, so writes cannot reach this node; want one that listens, or a Client without hot copies")
	}
	const longest = 100_000 * time.Hour // so that sums of durations cannot overflow
	for _, d := range []struct {
		name  string
		value time.Duration
	}{
		{"MaxHotAge", c.MaxHotAge}, {"LogInterval", c.LogInterval}, {"HandoverTime", c.HandoverTime},
		{"Timeout", c.Timeout}, {"MaxWait", c.MaxWait}, {"VouchTime", c.VouchTime},
	} {
		if d.value != 0 && (d.value < time.Millisecond || d.value > longest) {
			return fmt.Errorf("%s is %v; want 1ms to %v, or 0 for the default", d.name, d.value, longest)
		}
	}
	for _, b := range []struct {
		name  string
		value int64
	}{{"MaxBytes", c.MaxBytes}, {"RestoreRate", c.RestoreRate}, {"MaxJournalBytes", c.MaxJournalBytes}} {
		if b.value < 0 {
			return fmt.Errorf("%s is %d; want a positive number, or 0 for the default", b.name, b.value)
		}
	}
	return nil
}

// settings returns what the parts of a resolved c share.
func (c *Config) settings() run.Settings {
	s := run.Settings{
		ID: c.ID, Addr: c.Transport.Addr(), Client: c.Client, Copies: c.Copies, Manual: c.Manual,
		Timeout: c.Timeout, VouchTime: c.VouchTime, MaxWait: c.MaxWait, HandoverTime: c.HandoverTime,
		Size: c.Size, Clock: c.Clock, Log: c.Logger.With("node", c.ID), Seed: c.Seed,
	}
	if s.Size == nil {
		s.Size = func(key string, value []byte) int64 { return int64(len(key) + cap(value) + 256) }
	}
	return s
}

// defaultStore sets up the store of a node that was given none. A client's holds nothing.
func (c *Config) defaultStore() store.Config {
	if c.Client {
		return store.Config{MaxBytes: 1, Clock: c.Clock}
	}
	return store.Config{MaxBytes: c.MaxBytes - c.MaxHotBytes, Size: c.Size, Clock: c.Clock}
}
