package trace

import (
	"bufio"
	"cmp"
	"container/heap"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/klauspost/compress/s2"
)

const (
	// A server writes a line when a request ends, and dates it by its start, so
	// every log is a little out of order. Only a longer step back is a jump.
	maxLateness = int64(time.Minute / time.Microsecond)

	// settledAfter is how many requests a stretch must have before a time earlier than its first is a jump too.
	settledAfter = 256

	sortBuffer = 32 << 20
	sortBlock  = 32 << 10 // what is in memory of each sorted chunk during the merge
)

// A place orders a request among those of all files. Its times are in microseconds.
type place struct {
	latest int64 // in the request's stretch, so far
	start  int64 // of the stretch: at a tie, the older file goes first
}

func (p place) compare(q place) int {
	return cmp.Or(cmp.Compare(p.latest, q.latest), cmp.Compare(p.start, q.start))
}

// A clock cuts a trace into stretches, in each of which time runs forward. A
// stretch ends with its file, or at a jump back. Sorting by place merges the
// stretches and keeps the order within each.
type clock struct {
	now     place
	length  int64 // of the stretch; 0 before a file's first time
	started bool
	jumps   int64
}

func (c *clock) startFile() { c.length = 0 }

func (c *clock) advance(t time.Time) {
	if t.IsZero() {
		return
	}
	at := t.UnixMicro()
	if c.length == 0 || at < c.now.latest-maxLateness || at < c.now.start && c.length >= settledAfter {
		if c.started && at < c.now.latest {
			c.jumps++
		}
		c.now, c.length, c.started = place{at, at}, 0, true
	}
	c.now.latest = max(c.now.latest, at)
	c.length++
}

// place is that of the last request. One with no time stays behind the one before it.
func (c *clock) place() place {
	if !c.started {
		return place{math.MinInt64, math.MinInt64}
	}
	return c.now
}

// A sorter is a stable external merge sort. It sorts requests a chunk at a
// time, and writes each full chunk, compressed, to a temporary file.
type sorter struct {
	records []byte
	index   []indexEntry
	file    *tempFile
	ends    []int64 // of the chunks in the file
}

type indexEntry struct {
	place
	from, to uint32 // in records
}

// A record is seven little-endian numbers, then the client and the key.
const (
	atLatest, atStart, atSeconds, atSize = 0, 8, 16, 24
	atNanos, atClientSize, atKeySize     = 32, 36, 40
	recordHeaderSize                     = 44
)

func (s *sorter) add(p place, req *Request) error {
	b := s.records
	for _, n := range [...]int64{p.latest, p.start, req.Time.Unix(), req.Size} {
		b = binary.LittleEndian.AppendUint64(b, uint64(n))
	}
	for _, n := range [...]int{req.Time.Nanosecond(), len(req.Client), len(req.Key)} {
		b = binary.LittleEndian.AppendUint32(b, uint32(n))
	}
	b = append(append(b, req.Client...), req.Key...)
	s.records, s.index = b, append(s.index, indexEntry{p, uint32(len(s.records)), uint32(len(b))})
	if len(s.records) < sortBuffer {
		return nil
	}
	return s.spill()
}

// takeChunk sorts the buffered records, and returns their bytes.
func (s *sorter) takeChunk() io.Reader {
	slices.SortFunc(s.index, func(a, b indexEntry) int { return cmp.Or(a.compare(b.place), cmp.Compare(a.from, b.from)) })
	chunk := &chunkReader{s.records, s.index}
	s.records, s.index = s.records[:0], s.index[:0]
	return chunk
}

type chunkReader struct {
	records []byte
	index   []indexEntry
}

func (c *chunkReader) Read(p []byte) (n int, err error) {
	if len(c.index) == 0 {
		return 0, io.EOF
	}
	for n < len(p) && len(c.index) > 0 {
		e := &c.index[0]
		copied := copy(p[n:], c.records[e.from:e.to])
		if n, e.from = n+copied, e.from+uint32(copied); e.from == e.to {
			c.index = c.index[1:]
		}
	}
	return n, nil
}

func (s *sorter) spill() (err error) {
	if s.file == nil {
		if s.file, err = newTempFile(); err != nil {
			return err
		}
	}
	w := s2.NewWriter(s.file, s2.WriterBlockSize(sortBlock), s2.WriterConcurrency(1))
	_, err = io.Copy(w, s.takeChunk())
	err = cmp.Or(err, w.Close())
	end, seekErr := s.file.Seek(0, io.SeekCurrent)
	if err = cmp.Or(err, seekErr); err != nil {
		return fmt.Errorf("trace: writing the temporary file that puts the requests in order: %w", err)
	}
	s.ends = append(s.ends, end)
	return nil
}

// sorted returns all that was added.
func (s *sorter) sorted() (Source, error) {
	var chunks []io.Reader
	start := int64(0)
	for _, end := range s.ends {
		chunks = append(chunks, s2.NewReader(io.NewSectionReader(s.file, start, end-start), s2.ReaderMaxBlockSize(sortBlock)))
		start = end
	}
	m := &merger{}
	for i, chunk := range append(chunks, s.takeChunk()) {
		c := &cursor{in: bufio.NewReader(chunk), number: i}
		if err := c.advance(); err == nil {
			*m = append(*m, c)
		} else if !errors.Is(err, io.EOF) {
			return nil, err
		}
	}
	heap.Init(m)
	return m, nil
}

func (s *sorter) close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}

// A cursor holds the next request of one chunk.
type cursor struct {
	in     *bufio.Reader
	number int
	place  place
	req    Request
	header [recordHeaderSize]byte
	text   []byte
}

func (c *cursor) advance() error {
	long := func(at int) int64 { return int64(binary.LittleEndian.Uint64(c.header[at:])) }
	short := func(at int) int { return int(binary.LittleEndian.Uint32(c.header[at:])) }
	_, err := io.ReadFull(c.in, c.header[:])
	if errors.Is(err, io.EOF) {
		return err
	}
	if err == nil {
		size := short(atClientSize) + short(atKeySize)
		c.text = slices.Grow(c.text[:0], size)[:size]
		_, err = io.ReadFull(c.in, c.text)
	}
	if err != nil {
		return fmt.Errorf("trace: reading the temporary file that puts the requests in order: %s", err.Error())
	}
	text := string(c.text)
	c.place = place{long(atLatest), long(atStart)}
	c.req = Request{time.Unix(long(atSeconds), int64(short(atNanos))).UTC(), text[:short(atClientSize)], text[short(atClientSize):], long(atSize)}
	return nil
}

// A merger is a heap of the chunks that have requests left.
type merger []*cursor

func (m *merger) Next() (Request, error) {
	if len(*m) == 0 {
		return Request{}, io.EOF
	}
	first := (*m)[0]
	req := first.req
	switch err := first.advance(); {
	case err == nil:
		heap.Fix(m, 0)
	case errors.Is(err, io.EOF):
		heap.Pop(m)
	default:
		return Request{}, err
	}
	return req, nil
}

func (m *merger) Len() int      { return len(*m) }
func (m *merger) Swap(i, j int) { (*m)[i], (*m)[j] = (*m)[j], (*m)[i] }
func (m *merger) Push(c any)    { *m = append(*m, c.(*cursor)) }

func (m *merger) Less(i, j int) bool {
	a, b := (*m)[i], (*m)[j]
	return cmp.Or(a.place.compare(b.place), a.number-b.number) < 0
}

func (m *merger) Pop() any {
	last := (*m)[len(*m)-1]
	*m = (*m)[:len(*m)-1]
	return last
}
