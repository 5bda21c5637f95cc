package sim

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim/trace"
)

const (
	untimedGap  = 10 * time.Millisecond // between requests that have no time
	maxDuration = 100 * 365 * 24 * time.Hour

	// checkEvery is how many requests pass between looks at the context.
	checkEvery = 1024
)

// A Workload is a trace made ready for any number of runs. It holds each
// object's key and size in memory; the requests, about 10 bytes each, go to a
// temporary file once they pass 4 MiB.
type Workload struct {
	summary Summary
	keys    []string // by object number
	stubs   []byte   // by object number
	spool   spool
	closed  atomic.Bool

	// nextUses gives, for each request, the number of the next one for its object. Only Belady calls it.
	nextUses func() ([]int64, error)
	close    func() error
}

// A Summary describes a workload.
type Summary struct {
	Requests    int64         `json:"requests"`
	Objects     int64         `json:"objects"`
	Clients     int64         `json:"clients"`
	Bytes       int64         `json:"bytes"`        // of all requests
	ObjectBytes int64         `json:"object_bytes"` // of all objects, once each
	Duration    time.Duration `json:"duration_ns"`
	OutOfOrder  int64         `json:"out_of_order"` // requests dated before an earlier one, and replayed at its time
}

// InfiniteHitRate is the hit rate of a cache that never evicts, which no scheme can pass.
func (s Summary) InfiniteHitRate() float64 { return ratio(s.Requests-s.Objects, s.Requests) }

// InfiniteByteHitRate is the byte hit rate of a cache that never evicts.
func (s Summary) InfiniteByteHitRate() float64 { return ratio(s.Bytes-s.ObjectBytes, s.Bytes) }

// A request is a trace's request with its object and client numbered from 0, in order of appearance.
type request struct {
	object, client int
	at             time.Duration // since the first request
}

// Load reads all of src. A source with no requests is an error.
func Load(ctx context.Context, src trace.Source) (*Workload, error) {
	w := &Workload{}
	w.nextUses = sync.OnceValues(w.findNextUses)
	w.close = sync.OnceValue(w.spool.close)
	l := loader{Workload: w, objects: map[string]int{}, clients: map[string]int{}}
	if err := l.readAll(ctx, src); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

// A loader holds what is needed only while a workload is read.
type loader struct {
	*Workload
	objects, clients map[string]int
	latest           time.Time
}

func (l *loader) readAll(ctx context.Context, src trace.Source) error {
	for req, err := range trace.All(src) {
		if err == nil && l.summary.Requests%checkEvery == 0 {
			err = ctx.Err()
		}
		if err == nil {
			err = l.add(req)
		}
		if err != nil {
			return err
		}
	}
	switch {
	case l.summary.Requests == 0:
		return trace.ErrEmpty
	case l.summary.Bytes == 0:
		return fmt.Errorf("%w: the sizes of all %d objects are 0 or missing", trace.ErrEmpty, len(l.keys))
	}
	l.summary.Objects, l.summary.Clients = int64(len(l.keys)), int64(len(l.clients))
	return nil
}

func (l *loader) add(req trace.Request) error {
	s := &l.summary
	if req.Size < 0 || req.Size > trace.MaxObjectSize || len(req.Key) > coopcache.MaxKeySize {
		return fmt.Errorf("%w: request %d has a size of %d and a key of %d bytes; want 0 to 1 TiB, and at most %d",
			coopcache.ErrTooLarge, s.Requests+1, req.Size, len(req.Key), coopcache.MaxKeySize)
	}
	object, seen := l.objects[req.Key]
	if !seen {
		object = len(l.keys)
		l.keys = append(l.keys, strings.Clone(req.Key)) // not the whole line that it is part of
		l.objects[l.keys[object]] = object
		l.stubs = appendStub(l.stubs, object, req.Size)
		s.ObjectBytes += req.Size
	}
	client, seen := l.clients[req.Client]
	if !seen {
		client = len(l.clients)
		l.clients[strings.Clone(req.Client)] = client
	}
	s.Requests++
	if s.Bytes += weigh(l.stub(object)); s.Bytes > math.MaxInt64/16 { // room for copies on the network
		return fmt.Errorf("%w: the first %d requests add up to over 512 PiB", coopcache.ErrTooLarge, s.Requests)
	}
	gap := min(l.gapTo(req.Time), maxDuration-s.Duration)
	s.Duration += gap
	for _, n := range [...]uint64{uint64(object), uint64(client), uint64(gap)} {
		l.spool.tail = binary.AppendUvarint(l.spool.tail, n)
	}
	return l.spool.spill()
}

// gapTo returns how far the clock moves before a request dated t.
func (l *loader) gapTo(t time.Time) (gap time.Duration) {
	switch {
	case l.latest.IsZero() && t.IsZero() && l.summary.Requests > 1:
		return untimedGap
	case t.IsZero():
	case l.latest.IsZero():
		l.latest = t
	case t.Before(l.latest):
		l.summary.OutOfOrder++
	default:
		gap, l.latest = t.Sub(l.latest), t
	}
	return gap
}

// Summary describes the workload.
func (w *Workload) Summary() Summary { return w.summary }

// An Object is one of a workload's objects.
type Object struct {
	Key      string
	Size     int64
	Requests int64
}

// Top returns the n most requested objects, most first.
func (w *Workload) Top(n int) ([]Object, error) {
	objects := make([]Object, len(w.keys))
	for req, err := range w.requests() {
		if err != nil {
			return nil, err
		}
		o := &objects[req.object]
		o.Key, o.Size, o.Requests = w.keys[req.object], weigh(w.stub(req.object)), o.Requests+1
	}
	slices.SortStableFunc(objects, func(a, b Object) int { return cmp.Compare(b.Requests, a.Requests) })
	return slices.Clone(objects[:min(max(n, 0), len(objects))]), nil
}

// Close removes the temporary file. Call it when no run is under way.
func (w *Workload) Close() error {
	w.closed.Store(true)
	return w.close()
}

func (w *Workload) stub(object int) []byte {
	start, end := object*stubSize, (object+1)*stubSize
	return w.stubs[start:end:end]
}

// requests replays the spool. An error is its last element.
func (w *Workload) requests() iter.Seq2[request, error] {
	return func(yield func(request, error) bool) {
		if w.closed.Load() {
			yield(request{}, fmt.Errorf("sim: the workload: %w", coopcache.ErrClosed))
			return
		}
		in := bufio.NewReaderSize(w.spool.reader(), 64<<10)
		var at time.Duration
		for range w.summary.Requests {
			var fields [3]uint64
			for i := range fields {
				var err error
				if fields[i], err = binary.ReadUvarint(in); err != nil {
					yield(request{}, fmt.Errorf("sim: reading the trace's temporary file: %w", err))
					return
				}
			}
			at += time.Duration(fields[2])
			if !yield(request{object: int(fields[0]), client: int(fields[1]), at: at}, nil) {
				return
			}
		}
	}
}
