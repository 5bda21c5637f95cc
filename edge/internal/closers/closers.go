// Package closers closes the parts of an assembly in the reverse of the order in which they were opened.
package closers

import (
	"errors"
	"io"
	"slices"
	"sync"
)

// A List is the parts that have been opened so far.
type List struct {
	parts []io.Closer
	once  sync.Once
	err   error
}

// Add puts a part on the list.
func (l *List) Add(part io.Closer) { l.parts = append(l.parts, part) }

// AddFunc puts a step that cannot fail on the list.
func (l *List) AddFunc(step func()) { l.Add(closerFunc(step)) }

// Close closes the parts, last first. A later call waits for the first, and returns its errors.
func (l *List) Close() error {
	l.once.Do(func() {
		for _, part := range slices.Backward(l.parts) {
			l.err = errors.Join(l.err, part.Close())
		}
	})
	return l.err
}

type closerFunc func()

func (f closerFunc) Close() error {
	f()
	return nil
}
