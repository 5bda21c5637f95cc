package coopcache

import "errors"

// Every package wraps these errors; test for them with [errors.Is].
var (
	// ErrNotFound is a miss. From a [Loader] it means that the origin has no such key.
	ErrNotFound = errors.New("coopcache: not found")

	// ErrPrivate is not a failure. A [Loader] returns it beside an object that
	// is for its own caller alone: see [Cache].
	ErrPrivate = errors.New("coopcache: object is private to its caller")

	// ErrTooLarge means that a key, a value or a message is over a stated limit.
	ErrTooLarge = errors.New("coopcache: too large")

	// ErrConfig means that a constructor was given a setting or a member that it cannot use.
	ErrConfig = errors.New("coopcache: invalid configuration")

	// ErrCursor means that a [Lister] was given a cursor that is not one of its own.
	ErrCursor = errors.New("coopcache: invalid cursor")

	// ErrClosed is the result of a call made after Close.
	ErrClosed = errors.New("coopcache: closed")
)
