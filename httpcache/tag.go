package httpcache

import (
	"context"
	"encoding/binary"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/internal/wire"
)

// tokensHold reports whether each tag's marker still has the token that a
// response was stored with. An evicted marker counts as a purged one.
func (c *Cache) tokensHold(ctx context.Context, tokens []byte) bool {
	r := wire.NewReader(tokens)
	for r.Len() > 0 {
		tag, token := record.ReadBytes(&r), r.Uint64()
		if !c.tokenHolds(ctx, record.TagMark+string(tag), token) {
			return false
		}
	}
	return r.Err() == nil
}

// tokenHolds reads a marker again, past any hot copy, if it has another token.
// One can be minted twice with no purge between, after an eviction or a
// partition, and members that disagree on it would keep replacing the response.
func (c *Cache) tokenHolds(ctx context.Context, key string, token uint64) bool {
	_, version, ok := c.read(ctx, key, token)
	if ok || version == 0 {
		return ok
	}
	// Whatever it returns, a Refresh drops the hot copy.
	_, _ = c.store.Refresh(ctx, key, version, func(context.Context, string) (coopcache.Object, error) {
		return coopcache.Object{}, errRetry
	})
	_, _, ok = c.read(ctx, key, token)
	return ok
}

// token returns the token under key, and makes one if there is none. It returns
// zero if the store fails, or a purge came in between.
func (c *Cache) token(ctx context.Context, key string) uint64 {
	mint := func(context.Context, string) (coopcache.Object, error) {
		return coopcache.Object{Value: (&record.Record{Kind: record.KindToken, ID: c.newID()}).Encode()}, nil
	}
	var rec record.Record
	obj, err := c.store.Fetch(ctx, key, mint)
	if err == nil && rec.Decode(obj.Value) != nil {
		if obj, err = c.store.Refresh(ctx, key, obj.Version, mint); err == nil {
			err = rec.Decode(obj.Value)
		}
	}
	if !c.succeeded(ctx, err) || obj.Version == 0 {
		return 0
	}
	return rec.ID
}

// A tagWatch tells whether a response's tags were purged while it was being
// fetched. They are unknown until it comes, so what is read beforehand is the
// epoch, a token that every PurgeTag deletes before it deletes the marker.
// Afterwards the markers are read, and then the epoch again. A purge that began
// after the first read has either changed the epoch by then, or is still to
// delete the marker that was read.
type tagWatch struct {
	epoch uint64
	seen  uint64 // the count of tagMemory when the fetch began
}

// A tagMemory is what one process remembers of tokens.
type tagMemory struct {
	// Until a tag has been seen, fetches reuse the first epoch, and so spare the
	// store a read. An older epoch can only keep a response out.
	inUse atomic.Bool
	epoch atomic.Uint64

	// A token that was seen both before and after a fetch was not purged during
	// it, whatever the epoch says. So purges of other tags starve no response.
	mu     sync.Mutex
	count  uint64
	tokens map[uint64]uint64 // the count at which each was first seen
}

// maxRemembered is how many tokens a tagMemory holds before it starts afresh.
const maxRemembered = 1 << 14

// see notes a token, and returns the count at which it was first seen.
func (m *tagMemory) see(token uint64) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	if at, ok := m.tokens[token]; ok {
		return at
	}
	if m.tokens == nil || len(m.tokens) >= maxRemembered {
		m.tokens = map[uint64]uint64{}
	}
	m.count++
	m.tokens[token] = m.count
	return m.count
}

func (c *Cache) watchTags(ctx context.Context) tagWatch {
	m := &c.tags
	m.mu.Lock()
	w := tagWatch{epoch: m.epoch.Load(), seen: m.count}
	m.mu.Unlock()
	if w.epoch == 0 || m.inUse.Load() {
		w.epoch = c.token(ctx, record.EpochKey)
		m.epoch.Store(w.epoch)
	}
	return w
}

// bindTags returns the tokens to store with a response. It reports false if a
// tag may have been purged since the watch began.
func (c *Cache) bindTags(ctx context.Context, w tagWatch, tags []string) ([]byte, bool) {
	if len(tags) == 0 {
		return nil, true
	}
	c.tags.inUse.Store(true)
	var tokens []byte
	known := true
	for _, tag := range tags {
		token := c.token(ctx, record.TagMark+tag)
		if token == 0 {
			return nil, false
		}
		known = c.tags.see(token) <= w.seen && known
		tokens = binary.BigEndian.AppendUint64(wire.AppendString(tokens, tag), token)
	}
	if !known {
		_, _, known = c.read(ctx, record.EpochKey, w.epoch)
	}
	return tokens, known
}
