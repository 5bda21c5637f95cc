package sim

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

// Disk gives each cache of a scheme a disk: see package disk. The zero value is
// none. A node that stops loses its disk too. Only reads take time.
//
// It adds the counters "disk_reads" and "disk_read_bytes", for requests and for
// other members; "disk_prefetched" objects that came along, and their
// "disk_prefetch_hits"; and "disk_writes" and "disk_write_bytes".
type Disk struct {
	MaxBytes     int64         `json:"size"`
	Grouping     disk.Grouping `json:"grouping"`     // default disk.Static
	ClusterBytes int64         `json:"cluster_size"` // default 64 KiB

	// BufferShare is the part of Config.MaxBytes that is the disk's buffer cache.
	// The default is a quarter, as in the serve command. At 1, as in the Tulip
	// paper, there is no memory store above the disk, and Config.Policy is not used.
	BufferShare float64 `json:"buffer_share"`

	// A read takes Seek, and the time of its bytes at ReadRate a second. The
	// defaults make that 6.1 ms for 4 KiB and 7.1 ms for 64 KiB.
	Seek     time.Duration `json:"seek_ns"`
	ReadRate int64         `json:"read_rate"`
}

// The line through the Tulip paper's two figures.
const (
	defaultReadRate = (64 - 4) << 10 * 1000
	defaultSeek     = 6100*time.Microsecond - 4<<10*time.Second/defaultReadRate
)

func (d Disk) withDefaults() (Disk, error) {
	switch {
	case d == Disk{}:
		return d, nil
	case d.MaxBytes <= 0:
		return d, configError("a disk has %d bytes; want a size above 0", d.MaxBytes)
	case !(d.BufferShare >= 0 && d.BufferShare <= 1):
		return d, configError("a disk's BufferShare is %v; want 0 to 1", d.BufferShare)
	case d.Seek < 0 || d.Seek > time.Hour || d.ReadRate < 0:
		return d, configError("a disk's Seek is %v and its ReadRate %d; want 0 to 1h, and 0 or more", d.Seek, d.ReadRate)
	}
	d.BufferShare = cmp.Or(d.BufferShare, 0.25)
	d.Seek, d.ReadRate = cmp.Or(d.Seek, defaultSeek), cmp.Or(d.ReadRate, defaultReadRate)
	return d, nil
}

// A timedDisk charges its reads to the request that waits for them.
type timedDisk struct {
	*disk.Store
	unpaid time.Duration
}

func (d *timedDisk) Get(ctx context.Context, key string) (coopcache.Object, error) {
	defer d.pay(ctx)
	return d.Store.Get(ctx, key)
}

func (d *timedDisk) GetCluster(ctx context.Context, key string) ([]string, []coopcache.Object, error) {
	defer d.pay(ctx)
	return d.Store.GetCluster(ctx, key)
}

func (d *timedDisk) pay(ctx context.Context) {
	transport.Spend(ctx, d.unpaid)
	d.unpaid = 0
}

// A storage is a node's memory store, its disk, or the one over the other.
type storage struct {
	top    coopcache.Store
	memory *store.Memory // nil if the buffer cache has all the memory
	disk   *timedDisk    // nil if there is none
}

// openStorage divides Config.MaxBytes, less what the node has reserved for other uses.
func (w *world) openStorage(d Disk, reserved int64) (s storage, err error) {
	if d, err = d.withDefaults(); err != nil {
		return s, err
	}
	room := w.cfg.MaxBytes - reserved
	buffer := min(int64(d.BufferShare*float64(w.cfg.MaxBytes)), room)
	cfg := w.storeConfig(max(room-buffer, 1))
	if d.MaxBytes > 0 {
		if s.disk, err = w.openDisk(d, max(buffer, 1)); err != nil || d.BufferShare == 1 {
			s.top = s.disk
			return s, err
		}
		cfg.Tiers = []store.TierConfig{{Store: s.disk, WriteThrough: true}}
	}
	s.memory, err = store.NewMemory(cfg)
	s.top = s.memory
	return s, err
}

func (w *world) openDisk(d Disk, bufferBytes int64) (t *timedDisk, err error) {
	t = new(timedDisk)
	t.Store, err = disk.Open(disk.Config{
		MaxBytes: w.workload.summary.shrink(d.MaxBytes), MaxMemoryBytes: bufferBytes, ClusterBytes: d.ClusterBytes, Grouping: d.Grouping,
		InMemory: true, Manual: true, Size: w.size, Clock: w.clock, Logger: w.logger, Seed: w.seed(),
		OnRead: func(bytes int64) {
			t.unpaid += d.Seek + transfer(bytes, d.ReadRate)
			w.diskReads++
		},
	})
	if sample := w.workload.summary.Sample; err != nil && sample > 0 {
		err = fmt.Errorf("the disk, scaled down to a sample of %.3g%%: %w", 100*sample, err)
	}
	return t, err
}

// process returns what a node needs to run, count and close the storage.
func (s storage) process() *process {
	p := &process{memory: s.memory, count: s.count}
	if s.memory != nil {
		p.parts = []io.Closer{s.memory}
	}
	if s.disk != nil {
		p.flush, p.parts = s.disk.Step, append(p.parts, s.disk)
	}
	return p
}

func (s storage) count(c map[string]int64) {
	if s.memory != nil {
		c["evictions"] += s.memory.Stats().Evictions
	}
	if s.disk != nil {
		st := s.disk.Stats()
		c["disk_reads"] += st.Reads
		c["disk_read_bytes"] += st.ReadBytes
		c["disk_prefetched"] += st.Prefetched
		c["disk_prefetch_hits"] += st.PrefetchHits
		c["disk_writes"] += st.Writes
		c["disk_write_bytes"] += st.WriteBytes
	}
}

// cache returns the storage as a Cache. A disk alone gets a Memory that weighs
// every object as too large to hold.
func (s storage) cache(clock coopcache.Clock) (*store.Memory, error) {
	if s.memory != nil {
		return s.memory, nil
	}
	return store.NewMemory(store.Config{
		MaxBytes: 1, Size: func(string, []byte) int64 { return 2 }, Clock: clock,
		Tiers: []store.TierConfig{{Store: s.disk, WriteThrough: true}},
	})
}
