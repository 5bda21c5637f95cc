package main

import (
	"errors"
	"io"
	"slices"
)

// closers are the parts that a command has opened, in order.
type closers []io.Closer

func (c *closers) add(part io.Closer) { *c = append(*c, part) }

// closeInto closes the parts, last first, and adds their errors to *err.
func (c *closers) closeInto(err *error) {
	for _, part := range slices.Backward(*c) {
		*err = errors.Join(*err, part.Close())
	}
}

// A closerFunc is a part that closes without fail.
type closerFunc func()

func (f closerFunc) Close() error {
	f()
	return nil
}
