package sim

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim/trace"
)

const (
	untimedGap  = 10 * time.Millisecond // between requests that have no time
	maxDuration = 100 * 365 * 24 * time.Hour

	// nameOverhead is the memory for an object or a client beside its name: its
	// place in the tables while they grow, and its entry in one run that holds everything.
	nameOverhead = 160
)

// ErrMemory means that a trace has too many objects for [LoadConfig.MaxMemoryBytes].
// It wraps [coopcache.ErrTooLarge].
var ErrMemory = fmt.Errorf("%w: the trace does not fit in memory", coopcache.ErrTooLarge)

// LoadConfig sets up [LoadWith]. The zero value is what [Load] uses.
type LoadConfig struct {
	// Sample says that the source has all the requests for only this share of a
	// log's keys. Every run then shrinks its caches and disks by as much, so sizes
	// in a [Config] and hit rates in a [Result] are those of the whole log, while
	// counts are the sample's. The default is 1.
	Sample float64

	// MaxMemoryBytes bounds an estimate of what the workload and one run take: each
	// object's key, each client's name, and 160 bytes for either. The default is 0, no bound.
	MaxMemoryBytes int64
}

// Load reads all of src. A source with no requests is an error.
func Load(ctx context.Context, src trace.Source) (*Workload, error) {
	return LoadWith(ctx, src, LoadConfig{})
}

// LoadWith is [Load] for a sample, or within a bound on memory.
func LoadWith(ctx context.Context, src trace.Source, cfg LoadConfig) (*Workload, error) {
	if !(cfg.Sample >= 0 && cfg.Sample <= 1) || cfg.MaxMemoryBytes < 0 {
		return nil, configError("Sample is %v and MaxMemoryBytes %d; want 0 to 1, and 0 or more", cfg.Sample, cfg.MaxMemoryBytes)
	}
	w := &Workload{}
	if cfg.Sample < 1 {
		w.summary.Sample = cfg.Sample
	}
	w.close = sync.OnceValue(w.spool.close)
	l := loader{Workload: w, maxMemory: cfg.MaxMemoryBytes, index: newObjectIndex(&w.objects), clients: map[string]int{}}
	if err := l.readAll(ctx, src); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

// A loader holds what is needed only while a workload is read.
type loader struct {
	*Workload
	maxMemory   int64
	index       *objectIndex
	clients     map[string]int
	clientBytes int64  // of their names
	clientName  string // of the last request
	client      int
	latest      time.Time
}

func (l *loader) readAll(ctx context.Context, src trace.Source) error {
	batch := make([]trace.Request, 0, batchSize)
	for {
		req, readErr := src.Next()
		if readErr == nil {
			if batch = append(batch, req); len(batch) < batchSize {
				continue
			}
		}
		switch err := cmp.Or(l.addAll(batch), l.check(ctx)); {
		case err != nil:
			return err
		case errors.Is(readErr, io.EOF):
			return l.finish()
		case readErr != nil:
			return readErr
		}
		batch = batch[:0]
	}
}

// check ends a load that is cancelled, or has grown too large.
func (l *loader) check(ctx context.Context) error {
	objects, clients := int64(l.objects.len()), int64(len(l.clients))
	memory := l.objects.keyBytes + l.clientBytes + (objects+clients)*nameOverhead
	switch {
	case objects >= maxObjects-batchSize:
		return fmt.Errorf("%w: it has over 2 billion objects", ErrMemory)
	case l.maxMemory > 0 && memory > l.maxMemory:
		return fmt.Errorf("%w: the %d objects and %d clients of its first %d requests need over %d MiB",
			ErrMemory, objects, clients, l.summary.Requests, l.maxMemory>>20)
	}
	return ctx.Err()
}

func (l *loader) finish() error {
	switch {
	case l.summary.Requests == 0:
		return trace.ErrEmpty
	case l.summary.Bytes == 0:
		return fmt.Errorf("%w: the sizes of all %d objects are 0 or missing", trace.ErrEmpty, l.summary.Objects)
	}
	l.summary.Clients = int64(len(l.clients))
	return nil
}

func (l *loader) addAll(batch []trace.Request) error {
	var objects [batchSize]int
	for i := range batch {
		req := &batch[i]
		if req.Size < 0 || req.Size > trace.MaxObjectSize || len(req.Key) > coopcache.MaxKeySize {
			return fmt.Errorf("%w: request %d has a size of %d and a key of %d bytes; want 0 to 1 TiB, and at most %d",
				coopcache.ErrTooLarge, l.summary.Requests+int64(i)+1, req.Size, len(req.Key), coopcache.MaxKeySize)
		}
	}
	l.index.number(batch, objects[:])
	s := &l.summary
	for i := range batch {
		l.add(&batch[i], objects[i])
	}
	if s.Bytes > math.MaxInt64/16 { // room for copies on the network
		return fmt.Errorf("%w: the first %d requests add up to over 512 PiB", coopcache.ErrTooLarge, s.Requests)
	}
	return l.spool.spill()
}

func (l *loader) add(req *trace.Request, object int) {
	s := &l.summary
	if s.Requests == 0 || req.Client != l.clientName {
		l.clientName, l.client = req.Client, l.numberClient(req.Client)
	}
	if int64(object) == s.Objects {
		s.Objects++
		s.ObjectBytes += req.Size
	}
	s.Requests++
	s.Bytes += l.objects.size(object)
	gap := min(l.gapTo(req.Time), maxDuration-s.Duration)
	s.Duration += gap
	for _, n := range [...]uint64{uint64(object), uint64(l.client), uint64(gap)} {
		l.spool.tail = binary.AppendUvarint(l.spool.tail, n)
	}
}

func (l *loader) numberClient(name string) int {
	client, seen := l.clients[name]
	if !seen {
		client = len(l.clients)
		l.clients[strings.Clone(name)] = client
		l.clientBytes += int64(len(name))
	}
	return client
}

// gapTo returns how far the clock moves before a request dated t.
func (l *loader) gapTo(t time.Time) (gap time.Duration) {
	switch {
	case t.IsZero():
		if l.latest.IsZero() && l.summary.Requests > 1 {
			return untimedGap
		}
	case t.Equal(l.latest):
	case l.latest.IsZero():
		l.latest = t
	case t.Before(l.latest):
		l.summary.OutOfOrder++
	default:
		gap, l.latest = t.Sub(l.latest), t
	}
	return gap
}
