package coopcache

import (
	"context"
	"time"
)

// An Info describes a stored object without its value.
type Info struct {
	Key     string
	Version uint64
	Expires time.Time
	Size    int // the length of the value
}

// A Cursor is a position in a store's listing. It is opaque, and the store keeps
// no state for it, so a listing may be abandoned at any page. It is meaningful
// only to the store that gave it, until that store is closed.
type Cursor string

// A Lister is a [Store] that can list its objects in pages.
type Lister interface {
	// List returns up to limit objects, or one if limit is lower. Start with an
	// empty cursor, and go on from next until that is empty. The work for a page
	// is bounded, so a page may be short or empty before the end.
	//
	// An object that the store holds throughout is listed at least once, and may be
	// listed again. A key that is put meanwhile may be left out, even if it had an
	// object before. List reads no value, and does not count as a use of the objects.
	// A cursor that the store cannot have given is an error that wraps [ErrCursor].
	List(ctx context.Context, from Cursor, limit int) (page []Info, next Cursor, err error)
}

// An Inspector is a [Store] that can tell of an object without reading its value.
// Neither method counts as a use of the object.
type Inspector interface {
	// Has reports whether the store has an object under key, as far as it knows
	// without I/O. It may be true of one that a Get would find expired or damaged.
	Has(ctx context.Context, key string) bool

	// Inspect describes the object that Get would return, or returns [ErrNotFound].
	Inspect(ctx context.Context, key string) (Info, error)
}
