package trace

import (
	"errors"
	"io"
	"iter"
	"time"
)

// MaxObjectSize is the largest size of an object in a trace, in bytes.
const MaxObjectSize = 1 << 40

// A Request is one client's read of one object.
type Request struct {
	Time   time.Time // zero if the trace has no times; logs are not always in order
	Client string    // empty if the trace does not say
	Key    string
	Size   int64 // bytes in this reply; a log may give one key several sizes
}

// A Source is a stream of requests. It is not safe for concurrent use.
type Source interface {
	// Next returns the next request, or [io.EOF] after the last.
	Next() (Request, error)
}

// All ranges over the rest of src. An error other than [io.EOF] is its last element.
func All(src Source) iter.Seq2[Request, error] {
	return func(yield func(Request, error) bool) {
		for {
			req, err := src.Next()
			if errors.Is(err, io.EOF) || !yield(req, err) || err != nil {
				return
			}
		}
	}
}

// Of returns a source of the given requests.
func Of(requests ...Request) Source { return &list{requests} }

type list struct{ rest []Request }

func (l *list) Next() (Request, error) {
	if len(l.rest) == 0 {
		return Request{}, io.EOF
	}
	req := l.rest[0]
	l.rest = l.rest[1:]
	return req, nil
}

// Limit returns a source of the first n requests of src.
func Limit(src Source, n int64) Source { return &limited{src, n} }

type limited struct {
	src  Source
	left int64
}

func (l *limited) Next() (Request, error) {
	if l.left <= 0 {
		return Request{}, io.EOF
	}
	l.left--
	return l.src.Next()
}
