package disk

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// A Grouping is a way to choose the objects of a cluster.
type Grouping string

// The groupings. A directory written with one can be opened with another.
const (
	// Dynamic groups the objects of one host that were requested together.
	Dynamic Grouping = "dynamic"

	// Static groups the objects of one directory, then those of the directories
	// around it on the same host.
	Static Grouping = "static"

	// Ungrouped gives each object a cluster of its own, so nothing is prefetched.
	Ungrouped Grouping = "none"
)

// Config configures a [Store]. Only Dir is required.
type Config struct {
	// Dir is the store's own directory. Open creates it if need be.
	Dir string

	// MaxBytes bounds the files in Dir. An object over half of it is not
	// written. The default is 1 GiB, and the least 256 KiB.
	MaxBytes int64

	// MaxMemoryBytes bounds the buffer cache and the clusters that wait to be
	// written. The index, and the clusters of calls in progress, come on top.
	// The default is 64 MiB.
	MaxMemoryBytes int64

	// ClusterBytes is the most that is grouped into a cluster, from 4 KiB to
	// 1 MiB. An object over this, or over 256 KiB, has a cluster of its own.
	// The default is 64 KiB.
	ClusterBytes int64

	// Grouping chooses the objects of a cluster. The default is Static.
	Grouping Grouping

	// GroupKey gives a key's directory as a path, "host/dir/subdir". Objects
	// share a cluster only if their paths have the same first element. It must
	// not call the store. The default is [URLGroupKey].
	GroupKey func(key string) string

	// FlushInterval is how often new objects are written and synced, and so
	// about how much a crash loses. The default is 5 seconds.
	FlushInterval time.Duration

	// InMemory keeps the files in memory, for tests and simulations. Dir must
	// then be empty.
	InMemory bool

	// Size weighs an object, for a simulation whose values are stubs. Every
	// limit and every count of bytes is then in its weights, with no overhead.
	// It must not call the store. The default is what the object really takes.
	Size func(key string, value []byte) int64

	// OnRead is told the size of each cluster that Get or GetCluster reads from
	// disk, on the caller's goroutine and under no lock. The default is nil.
	OnRead func(bytes int64)

	// Clock tells the time. The default is the system's.
	Clock coopcache.Clock

	// Logger hears of a damaged, full or failing disk. The default is slog.Default().
	Logger *slog.Logger

	// Seed salts the hashes of a new directory. The default, 0, is a random one.
	Seed uint64

	// Manual starts no goroutine. A call that pushes objects out of the buffer
	// cache then writes them itself, and the user calls [Store.Step].
	Manual bool
}

const (
	minDiskBytes    = 256 << 10
	minClusterBytes = 4 << 10
	maxClusterBytes = 1 << 20
	maxGroupedBytes = 256 << 10 // a larger object is never grouped
	maxSegmentBytes = 1 << 30
)

// resolve fills in the defaults and validates the result.
func (c Config) resolve() (Config, error) {
	c.MaxBytes = cmp.Or(c.MaxBytes, 1<<30)
	c.MaxMemoryBytes = cmp.Or(c.MaxMemoryBytes, 64<<20)
	c.ClusterBytes = cmp.Or(c.ClusterBytes, 64<<10)
	c.Grouping = cmp.Or(c.Grouping, Static)
	c.FlushInterval = cmp.Or(c.FlushInterval, 5*time.Second)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.Clock = loop.ClockOrSystem(c.Clock)
	if c.GroupKey == nil {
		c.GroupKey = URLGroupKey
	}

	var problem string
	switch {
	case c.Dir == "" && !c.InMemory:
		problem = "Dir is empty, want a directory"
	case c.Dir != "" && c.InMemory:
		problem = fmt.Sprintf("Dir is %q, want none with InMemory", c.Dir)
	case c.MaxBytes < minDiskBytes:
		problem = fmt.Sprintf("MaxBytes is %d, want at least %d", c.MaxBytes, minDiskBytes)
	case c.MaxMemoryBytes < 0:
		problem = fmt.Sprintf("MaxMemoryBytes is %d, want a positive size", c.MaxMemoryBytes)
	case c.ClusterBytes < minClusterBytes || c.ClusterBytes > maxClusterBytes:
		problem = fmt.Sprintf("ClusterBytes is %d, want %d to %d", c.ClusterBytes, minClusterBytes, maxClusterBytes)
	case c.Grouping != Dynamic && c.Grouping != Static && c.Grouping != Ungrouped:
		problem = fmt.Sprintf("Grouping is %q, want %q, %q or %q", c.Grouping, Dynamic, Static, Ungrouped)
	case c.FlushInterval < 0:
		problem = fmt.Sprintf("FlushInterval is %v, want a positive duration", c.FlushInterval)
	default:
		return c, nil
	}
	return c, fmt.Errorf("%w: disk: %s", coopcache.ErrConfig, problem)
}

// segmentBytes is the size at which a segment ends: a 32nd of the disk, but
// not tiny on a tiny disk, and well within the 32 bits of an offset.
func segmentBytes(diskBytes int64) int64 {
	return min(max(diskBytes/32, min(diskBytes/8, 256<<10)), maxSegmentBytes)
}

// maxSlots lets the index file have a quarter of the disk.
func maxSlots(diskBytes int64) int { return int(min(diskBytes/4/slotBytes, 1<<30)) }

// groupBytes is ClusterBytes, unless a segment is smaller.
func (c *Config) groupBytes() int64 { return min(c.ClusterBytes, segmentBytes(c.MaxBytes)) }

// queueBytes is the share of MaxMemoryBytes for clusters that wait to be written.
func (c *Config) queueBytes() int64 { return min(c.MaxMemoryBytes/32, 4<<20) }

// weigh returns what a record counts for on disk.
func (c *Config) weigh(r *record) int64 {
	if c.Size != nil {
		return min(max(c.Size(r.key, r.value), 0), maxEntrySize)
	}
	return int64(recordHeaderBytes + len(r.key) + len(r.value))
}

// overhead returns n, a cost of bookkeeping, or zero when Size does the weighing.
func (c *Config) overhead(n int64) int64 {
	if c.Size != nil {
		return 0
	}
	return n
}
