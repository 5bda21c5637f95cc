package typed

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/internal/wire"
)

// An entry is what a key's object says beside the value. docs/formats.md has the bytes.
type entry struct {
	absent     bool
	generation uint64
	refreshAt  time.Time // zero: never
	staleAt    time.Time // zero: the object's own expiry is the end of its TTL
}

const (
	entryFormat = 1
	entrySize   = 26
)

func (e entry) append(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(wire.AppendBool(append(b, entryFormat), e.absent), e.generation)
	return wire.AppendTime(wire.AppendTime(b, e.refreshAt), e.staleAt)
}

// parseEntry also returns the codec's bytes.
func parseEntry(b []byte) (e entry, data []byte, err error) {
	r := wire.NewReader(b)
	if format := r.Byte(); format != entryFormat {
		r.Fail(fmt.Sprintf("entry format %d, want %d", format, entryFormat))
	}
	e = entry{r.Bool(), r.Uint64(), r.Time(), r.Time()}
	return e, r.Next(r.Len()), r.Err()
}

// encode returns the object for a value.
func (c *Cache[V]) encode(key string, v V, generation uint64) (obj coopcache.Object, err error) {
	now := c.cfg.Clock.Now()
	e := entry{generation: generation, refreshAt: c.refreshTime(key, now, c.cfg.TTL)}
	if c.cfg.TTL > 0 {
		obj.Expires = now.Add(c.cfg.TTL)
	}
	if c.cfg.StaleIfError > 0 {
		e.staleAt, obj.Expires = obj.Expires, obj.Expires.Add(c.cfg.StaleIfError)
	}
	if obj.Value, err = c.cfg.Codec.Append(e.append(make([]byte, 0, entrySize)), v); err != nil {
		return coopcache.Object{}, fmt.Errorf("typed: encoding key %.80q of %q: %w", key, c.cfg.Name, err)
	}
	return obj, nil
}

// An absentError is the generation in which a key was found absent. It is for the callers
// that share the load when nothing is stored. Those on other nodes get only its text.
type absentError uint64

func (e absentError) Error() string { return fmt.Sprintf("typed: absent in generation %x", uint64(e)) }

func (absentError) Unwrap() []error { return []error{coopcache.ErrNotFound, intake.ErrTextMatters} }

// encodeAbsent returns what a loader gives the underlying cache for a key that the origin lacks.
func (c *Cache[V]) encodeAbsent(key string, generation uint64) (coopcache.Object, error) {
	if c.cfg.NotFoundTTL == 0 {
		return coopcache.Object{}, absentError(generation)
	}
	now := c.cfg.Clock.Now()
	e := entry{absent: true, generation: generation, refreshAt: c.refreshTime(key, now, c.cfg.NotFoundTTL)}
	return coopcache.Object{Value: e.append(make([]byte, 0, entrySize)), Expires: now.Add(c.cfg.NotFoundTTL)}, nil
}

// refreshTime is stored with the value, so that all nodes agree on it. The jitter
// leaves the loader at least half of the time before the value expires.
func (c *Cache[V]) refreshTime(key string, now time.Time, ttl time.Duration) time.Time {
	after := c.cfg.RefreshAfter
	if after == 0 || ttl > 0 && after >= ttl {
		return time.Time{}
	}
	spread := after / 10
	if ttl > 0 {
		spread = min(spread, (ttl-after)/2)
	}
	jitter := xxh3.HashStringSeed(key, uint64(now.UnixNano())) % uint64(spread+1)
	return now.Add(after).Add(time.Duration(jitter))
}
