package trace

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/coopcache/coopcache"
)

// These bound what a small archive can cost.
const (
	maxNesting   = 32      // folders, archives and compressions around one log
	maxDecoders  = 4       // compressions around one log, each of which may need 256 MiB
	maxFiles     = 1 << 20 // opened in all
	maxZipToCopy = 4 << 30 // bytes of a zip that is in a pipe or in another archive
)

// An Input is a log, an archive of logs, or a folder of either.
type Input struct {
	Name   string    // a path, unless there is a Reader
	Reader io.Reader // read in place of the named file
}

// A container is a list of inputs: the user's, a folder's or an archive's.
// It gives them in turn, and then [io.EOF].
type container func() (Input, error)

// A level is a container, with what must be closed once it has given everything.
type level struct {
	next    container
	closers []io.Closer
}

// A walker goes through the inputs depth first, and opens one file at a time.
type walker struct {
	ctx    context.Context
	levels []level
	open   []io.Closer     // what the current file needs
	seen   map[string]bool // real paths, so that a link or a second mention adds nothing
	opened int
}

func newWalker(ctx context.Context, inputs []Input) *walker {
	return &walker{ctx: ctx, levels: []level{{next: listed(inputs)}}, seen: map[string]bool{}}
}

func listed(inputs []Input) container {
	return func() (in Input, err error) {
		if len(inputs) == 0 {
			return in, io.EOF
		}
		in, inputs = inputs[0], inputs[1:]
		return in, nil
	}
}

// next returns the name and the plain bytes of the next file, or [io.EOF].
func (w *walker) next() (name string, plain *bufio.Reader, err error) {
	for plain == nil {
		w.closeFile()
		if len(w.levels) == 0 {
			return "", nil, io.EOF
		}
		top := w.levels[len(w.levels)-1]
		in, err := top.next()
		if errors.Is(err, io.EOF) {
			w.levels, w.open = w.levels[:len(w.levels)-1], top.closers
			continue
		}
		if err == nil {
			plain, err = w.enter(in)
		}
		if name = in.Name; err != nil {
			return name, nil, err
		}
	}
	return name, plain, nil
}

// enter returns the plain bytes of a file, or nil for a container, which it pushes.
func (w *walker) enter(in Input) (*bufio.Reader, error) {
	if in.Reader != nil {
		return w.unpack(in)
	}
	f, err := os.Open(in.Name)
	if err != nil {
		return nil, err
	}
	w.open = append(w.open, f)
	if !w.firstVisit(in.Name) {
		return nil, nil
	}
	if info, err := f.Stat(); err == nil && info.IsDir() {
		inputs, err := folderInputs(in.Name)
		w.closeFile()
		w.push(listed(inputs))
		return nil, err
	}
	return w.unpack(Input{in.Name, f})
}

func (w *walker) firstVisit(path string) bool {
	path, err := filepath.Abs(path)
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	first := err != nil || !w.seen[path]
	w.seen[path] = true
	return first
}

// folderInputs leaves out hidden files, and pipes and devices, which might never end.
func folderInputs(dir string) (inputs []Input, err error) {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		path := filepath.Join(dir, e.Name())
		info, err := os.Stat(path)
		if hidden(e.Name()) || errors.Is(err, fs.ErrNotExist) || err == nil && !info.IsDir() && !info.Mode().IsRegular() {
			continue
		}
		inputs = append(inputs, Input{Name: path})
	}
	return inputs, err
}

func hidden(path string) bool {
	for part := range strings.SplitSeq(path, "/") {
		if part == "__MACOSX" || strings.HasPrefix(part, ".") && part != "." && part != ".." {
			return true
		}
	}
	return false
}

// unpack takes off each compression in turn, until it reaches a log or an archive.
func (w *walker) unpack(in Input) (*bufio.Reader, error) {
	if w.opened++; w.opened > maxFiles {
		return nil, fmt.Errorf("%w: there are over %d files; join them, or give fewer", coopcache.ErrTooLarge, maxFiles)
	}
	for depth := len(w.levels); depth < maxNesting && w.decoders() <= maxDecoders; depth++ {
		plain := bufio.NewReaderSize(stoppable{w.ctx, in.Reader}, bufferSize)
		head, err := peek(plain, sniffSize)
		switch {
		case err != nil:
			return nil, err
		case hasMagic(head, 257, "ustar\x00"), hasMagic(head, 257, "ustar  \x00"):
			w.push(tarMembers(in.Name, plain))
			return nil, nil
		case hasMagic(head, 0, "PK\x03\x04"), hasMagic(head, 0, "PK\x05\x06"):
			return nil, w.pushZip(in, plain)
		}
		inner, err := decompressor(plain, head)
		if inner == nil {
			return plain, err
		}
		w.open, in.Reader = append(w.open, inner), inner
	}
	return nil, fmt.Errorf("%w: folders and archives are nested more than %d deep, or compressions more than %d", ErrFormat, maxNesting, maxDecoders)
}

func (w *walker) decoders() (n int) {
	count := func(closers []io.Closer) {
		for _, c := range closers {
			if _, ok := c.(*packed); ok {
				n++
			}
		}
	}
	for _, l := range w.levels {
		count(l.closers)
	}
	count(w.open)
	return n
}

func (w *walker) push(c container) {
	w.levels, w.open = append(w.levels, level{c, w.open}), nil
}

func memberName(archive, member string) string {
	return strings.TrimPrefix(archive+":"+member, ":")
}

func tarMembers(name string, in *bufio.Reader) container {
	const endMark = 1024 // zeros
	raw := &lastBytes{Reader: in}
	archive := tar.NewReader(raw)
	return func() (Input, error) {
		for {
			h, err := archive.Next()
			// Package tar takes an archive that is cut between two files for a whole one.
			if errors.Is(err, io.EOF) && raw.zeros >= endMark {
				// A compression's checksum comes after the archive's end, and so does a second archive that was joined to it.
				if err := skipZeros(in); err != nil {
					return Input{Name: name}, err
				}
				archive = tar.NewReader(raw)
				continue
			}
			if err != nil && !errors.Is(err, tar.ErrInsecurePath) { // no name is used as a path
				return Input{Name: name}, damaged("tar", err)
			}
			if h.FileInfo().Mode().IsRegular() && h.Size > 0 && !hidden(h.Name) {
				return Input{memberName(name, h.Name), &packed{kind: "tar", r: archive}}, nil
			}
		}
	}
}

func skipZeros(in *bufio.Reader) error {
	for {
		b, err := in.ReadByte()
		if err != nil {
			return err
		}
		if b != 0 {
			return in.UnreadByte()
		}
	}
}

// pushZip needs the archive's directory, which is at its end: anything but a file is first copied to one.
func (w *walker) pushZip(in Input, plain io.Reader) error {
	file, size := regularFile(in.Reader)
	if file == nil {
		tmp, err := newTempFile()
		if err != nil {
			return err
		}
		w.open, file = append(w.open, tmp), tmp.File
		if size, err = io.Copy(file, io.LimitReader(plain, maxZipToCopy+1)); err != nil {
			return err
		}
		if size > maxZipToCopy {
			return fmt.Errorf("%w: a zip archive of over 4 GiB must be a file of its own", coopcache.ErrTooLarge)
		}
	}
	archive, err := zip.NewReader(file, size)
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return damaged("zip", err)
	}
	for _, f := range archive.File {
		if f.Name == "[Content_Types].xml" || f.Name == "META-INF/manifest.xml" {
			return refuse("this is a spreadsheet or another office file; export it as CSV")
		}
	}
	w.push(w.zipMembers(in.Name, archive.File))
	return nil
}

func (w *walker) zipMembers(name string, files []*zip.File) container {
	return func() (Input, error) {
		for len(files) > 0 {
			f := files[0]
			if files = files[1:]; !f.Mode().IsRegular() || hidden(f.Name) {
				continue
			}
			in := Input{Name: memberName(name, f.Name)}
			if encrypted := f.Flags&1 != 0; encrypted {
				return in, fmt.Errorf("%w: the zip archive is encrypted; unpack it first", ErrFormat)
			}
			member, err := f.Open()
			if err != nil {
				return in, damaged("zip", err)
			}
			w.open, in.Reader = append(w.open, member), &packed{kind: "zip", r: member}
			return in, nil
		}
		return Input{}, io.EOF
	}
}

func regularFile(r io.Reader) (*os.File, int64) {
	if f, ok := r.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			return f, info.Size()
		}
	}
	return nil, 0
}

// closeFile drops its errors: nothing was written that is still needed.
func (w *walker) closeFile() {
	for _, c := range w.open {
		c.Close()
	}
	w.open = nil
}

func (w *walker) close() {
	for _, l := range w.levels {
		w.open = append(w.open, l.closers...)
	}
	w.levels = nil
	w.closeFile()
}

// A stoppable reader fails once its context has ended.
type stoppable struct {
	ctx context.Context
	r   io.Reader
}

func (s stoppable) Read(p []byte) (int, error) {
	if err := s.ctx.Err(); err != nil {
		return 0, err
	}
	return s.r.Read(p)
}

// A tempFile is removed when it is closed.
type tempFile struct {
	*os.File
	unlinked bool
}

func newTempFile() (*tempFile, error) {
	f, err := os.CreateTemp("", "coopcache-trace-")
	if err != nil {
		return nil, fmt.Errorf("trace: this input needs a temporary file: %w", err)
	}
	// Where an open file can be removed, not even a kill leaves it behind.
	return &tempFile{f, os.Remove(f.Name()) == nil}, nil
}

func (t *tempFile) Close() error {
	err := t.File.Close()
	if !t.unlinked {
		err = errors.Join(err, os.Remove(t.Name()))
	}
	return err
}
