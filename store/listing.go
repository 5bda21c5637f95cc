package store

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/listing"
)

// placesPerPage bounds how much of the roster is read in one hold of the lock.
const placesPerPage = 4096

// List lists the objects in memory, and then those of each tier that is a
// [coopcache.Lister] or has a Keys method. A key comes once for each of these that
// holds it. The order depends only on the calls made so far.
func (m *Memory) List(ctx context.Context, from coopcache.Cursor, limit int) (page []coopcache.Info, next coopcache.Cursor, err error) {
	// A cursor is a level, which is 0 for memory and i+1 for tier i, and then that level's own cursor.
	level := 0
	if from != "" {
		level, from = int(from[0]), from[1:]
	}
	if level > len(m.cfg.Tiers) {
		return nil, "", fmt.Errorf("%w: store: it names tier %d, and there are %d", coopcache.ErrCursor, level, len(m.cfg.Tiers))
	}
	if page, next, err = m.listLevel(ctx, level, from, limit); err != nil {
		return nil, "", err
	}
	if next == "" {
		if level++; level > len(m.cfg.Tiers) {
			return page, "", nil
		}
	}
	return page, coopcache.Cursor([]byte{byte(level)}) + next, nil
}

func (m *Memory) listLevel(ctx context.Context, level int, from coopcache.Cursor, limit int) ([]coopcache.Info, coopcache.Cursor, error) {
	if level > 0 {
		if !m.locked(func() {}) {
			return nil, "", coopcache.ErrClosed
		}
		if from == "" {
			if err := m.awaitTierWrites(ctx); err != nil {
				return nil, "", err
			}
		}
		return listing.Page(ctx, m.cfg.Tiers[level-1].Store, from, limit)
	}
	var place uint64
	if err := listing.DecodeCursor(from, &place); err != nil {
		return nil, "", err
	}
	page, place, more, err := m.listMemory(place, limit)
	if !more {
		return page, "", err
	}
	return page, listing.EncodeCursor(place), nil
}

// awaitTierWrites waits for the writes that are under way. An object that left
// memory before the listing came to it is in no tier until its write is done.
func (m *Memory) awaitTierWrites(ctx context.Context) error {
	var writes []*tierWrite
	m.locked(func() {
		for _, t := range m.traffic {
			if t.last != nil {
				writes = append(writes, t.last)
			}
		}
	})
	for _, w := range writes {
		select {
		case <-w.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// listMemory lists the live entries from a place of the roster on.
func (m *Memory) listMemory(place uint64, limit int) (page []coopcache.Info, next uint64, more bool, err error) {
	b, now := listing.NewBuilder(limit), m.cfg.Clock.Now()
	open := m.locked(func() {
		places := &m.table.roster.places
		for n := 0; n < placesPerPage && place < uint64(places.Len()) && !b.Full(); n, place = n+1, place+1 {
			if e := *places.At(int(place)); e != nil && !e.object().Expired(now) {
				b.Add(e.info())
			}
		}
		more = place < uint64(places.Len())
	})
	if !open {
		return nil, 0, false, coopcache.ErrClosed
	}
	return b.Page, place, more, nil
}

// Has reports whether memory or a tier has an object under key. A tier that is no
// [coopcache.Inspector] is asked with Get.
func (m *Memory) Has(ctx context.Context, key string) bool {
	e, known, err := m.peek(key)
	if err != nil || known {
		return e != nil
	}
	return slices.ContainsFunc(m.cfg.Tiers, func(t TierConfig) bool { return listing.Has(ctx, t.Store, key) })
}

// Inspect describes the object that Get would return, and promotes nothing. A tier
// that is no [coopcache.Inspector] is asked with Get.
func (m *Memory) Inspect(ctx context.Context, key string) (coopcache.Info, error) {
	switch e, known, err := m.peek(key); {
	case err != nil:
		return coopcache.Info{}, err
	case e != nil:
		return e.info(), nil
	case known:
		return coopcache.Info{}, coopcache.ErrNotFound
	}
	for _, tier := range m.cfg.Tiers {
		info, err := listing.Inspect(ctx, tier.Store, key)
		if err != nil && ctx.Err() != nil {
			return coopcache.Info{}, ctx.Err()
		}
		if m.noteTierError(err) == nil && !m.table.expired(info.Expires) {
			info.Version = max(info.Version, 1)
			return info, nil
		}
	}
	return coopcache.Info{}, coopcache.ErrNotFound
}

// peek is [Memory.current] for a caller without the lock.
func (m *Memory) peek(key string) (e *entry, known bool, err error) {
	if !m.locked(func() { e, known = m.current(key) }) {
		err = coopcache.ErrClosed
	}
	return e, known, err
}

// Keys yields the keys in memory, sorted, and then the others of each tier that
// has a Keys method like this one. An object may be gone when its key comes up.
func (m *Memory) Keys() iter.Seq[string] {
	return func(yield func(string) bool) {
		var held []string
		for place, more := uint64(0), true; more; {
			var page []coopcache.Info
			page, place, more, _ = m.listMemory(place, placesPerPage) // a closed cache has none
			for _, info := range page {
				held = append(held, info.Key)
			}
		}
		slices.Sort(held)
		held = slices.Compact(held) // a key may have left and come back between two pages
		for _, key := range held {
			if !yield(key) {
				return
			}
		}
		for key := range m.tierKeys {
			if _, seen := slices.BinarySearch(held, key); !seen && !yield(key) {
				return
			}
		}
	}
}

// tierKeys yields each key that the tiers list once.
func (m *Memory) tierKeys(yield func(string) bool) {
	var lists []iter.Seq[string]
	for _, t := range m.cfg.Tiers {
		if lister, ok := t.Store.(interface{ Keys() iter.Seq[string] }); ok {
			lists = append(lists, lister.Keys())
		}
	}
	seen := map[string]bool{}
	for i, list := range lists {
		for key := range list {
			if seen[key] {
				continue
			}
			if !yield(key) {
				return
			}
			if i < len(lists)-1 { // a lone disk's keys need not fit in memory
				seen[key] = true
			}
		}
	}
}
