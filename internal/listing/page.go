package listing

import (
	"encoding/binary"
	"fmt"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/wire"
)

// maxKeyBytes ends a page of long keys early, so that any page fits in a message.
const maxKeyBytes = 1 << 20

// A Builder collects one page.
type Builder struct {
	Page     []coopcache.Info
	limit    int
	keyBytes int
}

// NewBuilder starts a page of up to limit objects, or of one if limit is lower.
func NewBuilder(limit int) *Builder { return &Builder{limit: max(limit, 1)} }

// Add appends an object to a page that is not full.
func (b *Builder) Add(info coopcache.Info) {
	b.Page = append(b.Page, info)
	b.keyBytes += len(info.Key)
}

// Room returns the most objects that may still be added.
func (b *Builder) Room() int { return b.limit - len(b.Page) }

// Full reports whether the page must end.
func (b *Builder) Full() bool { return len(b.Page) >= b.limit || b.keyBytes >= maxKeyBytes }

// EncodeCursor makes a cursor of numbers.
func EncodeCursor(fields ...uint64) coopcache.Cursor {
	var b []byte
	for _, v := range fields {
		b = binary.AppendUvarint(b, v)
	}
	return coopcache.Cursor(b)
}

// DecodeCursor reads what EncodeCursor made. An empty cursor leaves the fields as they are.
func DecodeCursor(c coopcache.Cursor, fields ...*uint64) error {
	if c == "" {
		return nil
	}
	r := wire.NewReader([]byte(c))
	for _, v := range fields {
		*v = r.Uvarint()
	}
	if err := r.Finish(); err != nil {
		return fmt.Errorf("%w: %.40q: %w", coopcache.ErrCursor, c, err)
	}
	return nil
}
