package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
)

// MaxLineSize is the longest line of a log, in bytes. A longer one is an error
// that wraps [coopcache.ErrTooLarge].
const MaxLineSize = 1 << 20

// The errors of a [Reader], beside those of its input.
var (
	// ErrFormat means that the format is unknown, or that the log cannot be read without a guess.
	ErrFormat = errors.New("trace: cannot read the format")

	// ErrDamaged means that an archive or a binary trace is truncated or corrupt.
	ErrDamaged = errors.New("trace: damaged")

	// ErrEmpty means that a trace ended without one usable request.
	ErrEmpty = errors.New("trace: no usable request")
)

// A Format is the layout of a log.
type Format string

// The formats that a [Reader] detects.
const (
	Squid         Format = "squid"  // Squid's native access.log
	Common        Format = "common" // Common and Combined Log Format, with or without a virtual host
	W3C           Format = "w3c"    // W3C extended: CloudFront, IIS
	JSON          Format = "json"   // an object a line: Caddy's, or flat with the names that CSV has
	CSV           Format = "csv"    // a header, then cells between commas, tabs, semicolons, bars or blanks
	OracleGeneral Format = "oracle" // libCacheSim's binary records
)

// A DateOrder says how to read a date such as 01/02/2024.
type DateOrder string

// The date orders.
const (
	DayFirst   DateOrder = "dmy"
	MonthFirst DateOrder = "mdy"
)

// Config settles what a log leaves open. The zero value suits most logs.
type Config struct {
	// Format is detected by default.
	Format Format

	// DateOrder is by default learnt from the first date that can be read only
	// one way. An ambiguous date before that is an error.
	DateOrder DateOrder

	// Size is every object's size in a log that records none. By default such a log is an error.
	Size int64
}

func (c Config) check() error {
	switch {
	case !slices.Contains([]Format{"", Squid, Common, W3C, JSON, CSV, OracleGeneral}, c.Format):
		return fmt.Errorf("%w: trace format %q; want squid, common, w3c, json, csv or oracle", coopcache.ErrConfig, c.Format)
	case c.DateOrder != "" && c.DateOrder != DayFirst && c.DateOrder != MonthFirst:
		return fmt.Errorf("%w: date order %q; want dmy or mdy", coopcache.ErrConfig, c.DateOrder)
	case c.Size < 0 || c.Size > MaxObjectSize:
		return fmt.Errorf("%w: object size %d; want 1 byte to 1 TiB", coopcache.ErrConfig, c.Size)
	}
	return nil
}

// Stats describes what a [Reader] has read so far.
type Stats struct {
	Format   Format `json:"format"`
	Requests int64  `json:"requests"`
	Skipped  int64  `json:"skipped"`
	Skips    []Skip `json:"skips"` // in the order that they first occurred
}

// A Skip counts the lines that were skipped for one reason.
type Skip struct {
	Reason    string `json:"reason"`
	Lines     int64  `json:"lines"`
	FirstLine int64  `json:"first_line"` // from 1; a record's number in a binary trace
}

func (s Skip) String() string {
	return fmt.Sprintf("%s: %d, first at line %d", s.Reason, s.Lines, s.FirstLine)
}

// A skip is the reason why a line is not usable. Any other error ends the trace.
type skip string

func (s skip) Error() string { return string(s) }

const (
	skipPreamble  skip = "text above the first record"
	skipMalformed skip = "not in the log's format"
	skipMethod    skip = "method is not GET"
	skipStatus    skip = "status is not 200"
	skipNoStatus  skip = "status is not a number"
	skipNoKey     skip = "no URL or key"
	skipLongKey   skip = "key is over 16 KiB"
	skipSize      skip = "size is not a whole number of bytes up to 1 TiB"
	skipTime      skip = "time is unreadable"
)

// A decoder turns one encoding of a log into requests.
type decoder interface {
	next() (Request, error) // a request, a skip, io.EOF or a failure
	position() int64        // the line or record that next last read
	format() Format         // empty until it is known
}

// A Reader is the [Source] of a log.
type Reader struct {
	decoder decoder
	stats   Stats
	err     error // sticks
	release func()
	file    *os.File // set by Open
}

// Open returns a reader of the named file.
func Open(path string, cfg Config) (*Reader, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	r, err := NewReader(f, cfg)
	if err != nil {
		f.Close()
		return nil, err
	}
	r.file = f
	return r, nil
}

// NewReader returns a reader of a log that is plain or in gzip, zstd or bzip2.
// It reads the start of in.
func NewReader(in io.Reader, cfg Config) (*Reader, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	plain, release, err := decompress(bufio.NewReaderSize(in, bufferSize))
	if err != nil {
		return nil, err
	}
	d, err := newDecoder(plain, cfg)
	if err != nil {
		release()
		return nil, err
	}
	return &Reader{decoder: d, release: release}, nil
}

func newDecoder(plain *bufio.Reader, cfg Config) (decoder, error) {
	head, err := sniff(plain)
	if err != nil {
		return nil, err
	}
	if cfg.Format == OracleGeneral || cfg.Format == "" && looksLikeOracle(head) {
		return &oracleDecoder{in: plain}, nil
	}
	if err := refuseContainer(head); err != nil {
		return nil, err
	}
	if enc := wideEncoding(head); enc != nil {
		return newTextDecoder(enc.NewDecoder().Reader(plain), cfg), nil
	}
	return newTextDecoder(plain, cfg), nil
}

// Next returns the next usable request, or [io.EOF] after the last. After an
// error it returns the same error.
func (r *Reader) Next() (Request, error) {
	for r.err == nil {
		req, err := r.decoder.next()
		if err == nil {
			r.stats.Requests++
			return req, nil
		}
		if reason, ok := errors.AsType[skip](err); ok {
			r.count(reason)
		} else if errors.Is(err, io.EOF) && r.stats.Requests == 0 {
			r.err = r.explainEmpty()
		} else {
			r.err = err
		}
	}
	return Request{}, r.err
}

func (r *Reader) count(reason skip) {
	r.stats.Skipped++
	for i := range r.stats.Skips {
		if r.stats.Skips[i].Reason == string(reason) {
			r.stats.Skips[i].Lines++
			return
		}
	}
	r.stats.Skips = append(r.stats.Skips, Skip{Reason: string(reason), Lines: 1, FirstLine: r.decoder.position()})
}

func (r *Reader) explainEmpty() error {
	if r.stats.Skipped == 0 {
		return fmt.Errorf("%w: the log holds no records", ErrEmpty)
	}
	reasons := make([]string, len(r.stats.Skips))
	for i, s := range r.stats.Skips {
		reasons[i] = s.String()
	}
	return fmt.Errorf("%w: read as %s, every line was skipped (%s)", ErrEmpty, r.decoder.format(), strings.Join(reasons, "; "))
}

// Stats returns the counts so far.
func (r *Reader) Stats() Stats {
	s := r.stats
	s.Format, s.Skips = r.decoder.format(), slices.Clone(s.Skips)
	return s
}

// Close frees the reader, and closes its file if [Open] opened it.
func (r *Reader) Close() error {
	if errors.Is(r.err, coopcache.ErrClosed) {
		return nil
	}
	r.err = coopcache.ErrClosed
	r.release()
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}
