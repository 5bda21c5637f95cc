package trace

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
)

// MaxLineSize is the longest line of a log, and the longest record in a JSON
// array, in bytes. A longer one is an error that wraps [coopcache.ErrTooLarge].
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

// A refusal says why a file is no log that can be read. Among other files, such a file is left out with a warning.
type refusal struct {
	reason string
	empty  bool // it has records, and none is usable
}

func refuse(format string, args ...any) refusal { return refusal{reason: fmt.Sprintf(format, args...)} }

func (r refusal) Error() string        { return ErrFormat.Error() + ": " + r.reason }
func (r refusal) Is(target error) bool { return target == ErrFormat || r.empty && target == ErrEmpty }

// A decoder turns one file into requests.
type decoder interface {
	next(*Request) error // nil, a skip, io.EOF or a failure
	position() int64     // the line or record that next last read
	format() Format      // empty until it is known
}

// otherFiles are recognised only to name them in an error.
var otherFiles = []struct{ magic, name string }{
	{"7z\xbc\xaf\x27\x1c", "a 7z archive"},
	{"Rar!\x1a\x07", "a rar archive"},
	{"\x04\x22\x4d\x18", "an lz4 archive"},
	{"\x1f\x9d", "a .Z archive"},
	{"PAR1\x15", "a Parquet file"},
	{"\xd0\xcf\x11\xe0", "a spreadsheet or another office file"},
}

func newDecoder(plain *bufio.Reader, opts *options, acct *account) (decoder, error) {
	head, err := peek(plain, sniffSize)
	switch {
	case err != nil:
		return nil, err
	case opts.Format == LCS, opts.Format == "" && hasMagic(head, 0, lcsMagic):
		return newBinaryDecoder(plain, LCS, opts, acct)
	case opts.Format == OracleGeneral, opts.Format == "" && looksLikeOracle(head):
		return newBinaryDecoder(plain, OracleGeneral, opts, acct)
	}
	for _, other := range otherFiles {
		if hasMagic(head, 0, other.magic) {
			return nil, refuse("this is %s; unpack it or export it as text, and give that plain or in gzip, zstd, bzip2, xz, zip or tar", other.name)
		}
	}
	return newTextDecoder(newLineReader(plain, head), opts, acct), nil
}

// A Reader is the [Source] of one log or of many.
type Reader struct {
	ctx     context.Context
	opts    *options
	title   string // of the only input, which errors leave to the caller to name
	files   *walker
	decoder decoder // of the current file
	account account
	clock   clock
	kept    int64   // requests of the current file that are in the sample
	req     Request // here, so that handing it to the decoder allocates nothing
	merged  Source  // set by the first Next under Config.Merge
	sorter  sorter
	onMerge func(Request) error
	err     error // sticks
}

// Open returns a reader of the named file, archive or folder.
func Open(path string, cfg Config) (*Reader, error) {
	return OpenAll(context.Background(), cfg, Input{Name: path})
}

// NewReader returns a reader of a log that is plain, or in gzip, zstd, bzip2,
// xz, zip or tar. It reads the start of in.
func NewReader(in io.Reader, cfg Config) (*Reader, error) {
	return OpenAll(context.Background(), cfg, Input{Reader: in})
}

// OpenAll returns a reader of all the inputs, each of which may have a format
// of its own. Hidden files in folders and archives are passed over, and a file
// that is no log is left out with a warning. Reading fails once ctx ends,
// though a read that is waiting for its input goes on waiting.
func OpenAll(ctx context.Context, cfg Config, inputs ...Input) (*Reader, error) {
	opts, err := cfg.parse()
	if err != nil {
		return nil, err
	}
	r := &Reader{ctx: ctx, opts: opts, files: newWalker(ctx, inputs), account: account{order: cfg.DateOrder}}
	if len(inputs) == 1 {
		r.title = inputs[0].Name
	}
	if err := r.nextFile(); err != nil {
		r.files.close()
		return nil, err
	}
	return r, nil
}

// nextFile opens the next file that may be a log. After the last, its error is that of the whole trace.
func (r *Reader) nextFile() error {
	for {
		name, plain, err := r.files.next()
		if errors.Is(err, io.EOF) {
			return r.end()
		}
		if name == r.title {
			name = ""
		}
		r.account.file, r.kept = fileAccount{name: name}, 0
		r.clock.startFile()
		if err == nil {
			var d decoder
			if d, err = newDecoder(plain, r.opts, &r.account); err == nil {
				r.decoder = d
				return nil
			}
		}
		if err := r.endFile(err); err != nil {
			return err
		}
	}
}

// endFile takes the error that ended a file, and returns it if it ends the trace too.
func (r *Reader) endFile(err error) error {
	if errors.Is(err, io.EOF) {
		r.account.endFile()
		return nil
	}
	if r.ctx.Err() != nil { // which a decompressor has reported as damage
		return r.ctx.Err()
	}
	if name := r.account.file.name; name != "" {
		err = fmt.Errorf("%s: %w", name, err)
	}
	_, refused := errors.AsType[refusal](err)
	if long, ok := errors.AsType[longLine](err); ok && long == 1 { // no text at all, such as a database
		refused = true
	}
	if !refused || r.account.file.requests > 0 {
		return err
	}
	r.account.leaveOut(err)
	return nil
}

func (r *Reader) end() error {
	a := &r.account
	switch {
	case a.inSample > 0:
		return io.EOF
	case a.stats.Requests > 0:
		return fmt.Errorf("%w: none of the %d requests is for a key in the sample", ErrEmpty, a.stats.Requests)
	case a.stats.Skipped > 0:
		reasons := make([]string, len(a.stats.Skips))
		for i, s := range a.stats.Skips {
			reasons[i] = s.String()
		}
		return fmt.Errorf("%w: read as %s, every line was skipped (%s)%s", ErrEmpty, a.stats.Format, strings.Join(reasons, "; "), a.skipAdvice)
	case len(a.refused) > 0:
		return a.refused[0]
	}
	return fmt.Errorf("%w: the log holds no records", ErrEmpty)
}

// Next returns the next usable request, or [io.EOF] after the last. After an
// error it returns the same error. The first call reads up to 1,000 lines
// ahead, to judge the log's format.
func (r *Reader) Next() (Request, error) {
	switch {
	case r.err != nil:
	case r.merged != nil:
		r.req, r.err = r.merged.Next()
	default:
		if r.err = r.read(); r.err == nil && r.opts.Merge && !r.keepsOrder() {
			r.err = r.merge()
		}
	}
	if r.err != nil {
		return Request{}, r.err
	}
	return r.req, nil
}

// OnMerge sets a function to call with each request that [Config.Merge] reads
// ahead, to show progress or to set a limit. An error from it ends the trace.
func (r *Reader) OnMerge(f func(Request) error) { r.onMerge = f }

// keepsOrder reports whether there is nothing to merge. One binary trace is in the order that its maker chose.
func (r *Reader) keepsOrder() bool {
	_, binary := r.decoder.(*binaryDecoder)
	return r.opts.IgnoreTimes || binary && r.account.file.name == ""
}

// merge takes the first request in r.req and all the rest, and leaves the earliest in r.req.
func (r *Reader) merge() (err error) {
	for err == nil {
		if err = r.sorter.add(r.clock.place(), &r.req); err == nil && r.onMerge != nil {
			err = r.onMerge(r.req)
		}
		if err == nil {
			err = r.read()
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if r.merged, err = r.sorter.sorted(); err == nil {
		r.req, err = r.merged.Next()
	}
	return err
}

// read leaves the next request of the files, as they stand, in r.req.
func (r *Reader) read() error {
	for {
		err := io.EOF
		if r.req = (Request{}); r.kept < r.opts.MaxPerFile || r.opts.MaxPerFile == 0 {
			err = r.decoder.next(&r.req)
		}
		if err == nil {
			if r.keep() {
				return nil
			}
			continue
		}
		if reason, skipped := errors.AsType[skip](err); skipped {
			r.account.skip(reason, r.decoder)
		} else if err = r.endFile(err); err != nil {
			return err
		} else if err = r.nextFile(); err != nil {
			return err
		}
	}
}

// keep counts the request just decoded, and reports whether it is in the sample.
func (r *Reader) keep() bool {
	r.account.request(&r.req, r.decoder)
	r.clock.advance(r.req.Time)
	if share := r.opts.Sample; share > 0 && float64(xxh3.HashStringSeed(r.req.Key, sampleSeed)>>11) >= share*(1<<53) {
		return false
	}
	r.kept++
	r.account.inSample++
	return true
}

// sampleSeed keeps the sample independent of the hashes that place keys on nodes.
const sampleSeed = 0x73616d706c65

// NeedsMerge reports whether the requests so far have gone back in time, so
// that [Config.Merge] would give them in another order. If they have, a caller
// that can read its input twice should start again with Merge set.
func (r *Reader) NeedsMerge() bool {
	return r.clock.jumps > 0 && !r.opts.Merge && !r.keepsOrder()
}

// Reordered reports whether [Config.Merge] has changed the order of the requests.
func (r *Reader) Reordered() bool { return r.clock.jumps > 0 && r.merged != nil }

// Stats returns the counts so far.
func (r *Reader) Stats() Stats {
	s := r.account.stats
	s.Format, s.Skips = cmp.Or(s.Format, r.decoder.format()), slices.Clone(s.Skips)
	return s
}

// Fields says which of the log's fields were taken for what, so far.
func (r *Reader) Fields() []Field { return r.account.fields() }

// Files returns the number of files that have given a request so far.
func (r *Reader) Files() int { return r.account.files }

// Warnings gives, in sentences, each reason so far to doubt that the requests
// are what the user meant. A program should show them all.
func (r *Reader) Warnings() []string {
	warnings := r.account.warnings()
	if r.NeedsMerge() {
		warnings = append(warnings, "the log goes back in time, and its requests were not put in order")
	}
	return warnings
}

// Close frees the reader, and closes the files that it opened.
func (r *Reader) Close() error {
	if errors.Is(r.err, coopcache.ErrClosed) {
		return nil
	}
	r.err = coopcache.ErrClosed
	r.files.close()
	return r.sorter.close()
}
