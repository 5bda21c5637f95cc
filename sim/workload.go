package sim

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
)

const (
	checkEvery = 1024 // requests between two reports of progress
	batchSize  = 128  // requests that are loaded or replayed together
)

// A Workload is a trace made ready for any number of runs. It holds each
// object's key and size in memory; the requests, about 10 bytes each, go to a
// temporary file once they pass 4 MiB.
type Workload struct {
	summary Summary
	objects objectTable
	spool   spool
	closed  atomic.Bool
	close   func() error

	// future is made by the first run of Belady, and shared by the others.
	future struct {
		sync.Mutex
		nextUses []int64
	}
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

	// Sample is the share of a log's keys that the workload has, or 0 if it has all. See [LoadConfig].
	Sample float64 `json:"sample,omitempty"`
}

// InfiniteHitRate is the hit rate of a cache that never evicts, which no scheme can pass.
func (s Summary) InfiniteHitRate() float64 { return ratio(s.Requests-s.Objects, s.Requests) }

// InfiniteByteHitRate is the byte hit rate of a cache that never evicts.
func (s Summary) InfiniteByteHitRate() float64 { return ratio(s.Bytes-s.ObjectBytes, s.Bytes) }

// Whole scales a count of a sample's requests or bytes up to the whole log.
func (s Summary) Whole(count int64) int64 {
	if s.Sample == 0 {
		return count
	}
	return int64(min(float64(count)/s.Sample, maxCacheBytes))
}

// shrink scales the size of a cache down to the sample.
func (s Summary) shrink(size int64) int64 {
	if s.Sample == 0 || size <= 0 {
		return size
	}
	return max(int64(float64(size)*s.Sample), 1)
}

// A request is a trace's request with its object and client numbered from 0, in order of appearance.
type request struct {
	object, client int
	at             time.Duration // since the first request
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
	counts := make([]int64, w.objects.len())
	for req, err := range w.requests(context.Background()) {
		if err != nil {
			return nil, err
		}
		counts[req.object]++
	}
	n = min(max(n, 0), len(counts))
	top := make([]Object, 0, n)
	var least int64 // what the last of n had, when top was last cut
	cut := func() {
		slices.SortStableFunc(top, func(a, b Object) int { return cmp.Compare(b.Requests, a.Requests) })
		top = top[:n]
	}
	for object, count := range counts {
		if count <= least || n == 0 {
			continue
		}
		if top = append(top, Object{w.objects.key(object), w.objects.size(object), count}); len(top) == 2*n {
			cut()
			least = top[n-1].Requests
		}
	}
	cut()
	return top, nil
}

// Close removes the temporary file. Call it when no run is under way.
func (w *Workload) Close() error {
	w.closed.Store(true)
	return w.close()
}

// requests replays the spool. An error is its last element.
func (w *Workload) requests(ctx context.Context) iter.Seq2[request, error] {
	return func(yield func(request, error) bool) {
		for batch, err := range w.batches(ctx) {
			if err != nil {
				yield(request{}, err)
			}
			for _, req := range batch {
				if !yield(req, nil) {
					return
				}
			}
		}
	}
}

// batches replays the spool, batchSize requests at a time. A batch is valid
// until the next. An error is the last element.
func (w *Workload) batches(ctx context.Context) iter.Seq2[[]request, error] {
	return func(yield func([]request, error) bool) {
		if w.closed.Load() {
			yield(nil, fmt.Errorf("sim: the workload: %w", coopcache.ErrClosed))
			return
		}
		r := spoolReader{in: bufio.NewReaderSize(w.spool.reader(), 64<<10)}
		batch := make([]request, min(w.summary.Requests, batchSize))
		for left := w.summary.Requests; left > 0; left -= batchSize {
			batch = batch[:min(left, batchSize)]
			if err := cmp.Or(ctx.Err(), r.read(batch)); err != nil {
				yield(nil, err)
				return
			}
			if !yield(batch, nil) {
				return
			}
		}
	}
}

// In the spool a request is three varints: its object, its client, and the time since the last.
const maxBatchBytes = batchSize * 3 * binary.MaxVarintLen64

type spoolReader struct {
	in *bufio.Reader
	at time.Duration
}

func (r *spoolReader) read(batch []request) error {
	data, err := r.in.Peek(maxBatchBytes) // the last batches are shorter, and come with io.EOF
	used := 0
	for i := range batch {
		var fields [3]uint64
		for f := range fields {
			value, n := binary.Uvarint(data[used:])
			if n <= 0 {
				return fmt.Errorf("sim: reading the trace's temporary file: %w", cmp.Or(err, io.ErrUnexpectedEOF))
			}
			fields[f], used = value, used+n
		}
		r.at += time.Duration(fields[2])
		batch[i] = request{object: int(fields[0]), client: int(fields[1]), at: r.at}
	}
	_, err = r.in.Discard(used)
	return err
}
