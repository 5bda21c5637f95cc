// Package purge decides whether a stored response has been purged, for the purges
// that cannot simply delete its key.
package purge

import (
	"bytes"
	"context"
	"encoding/binary"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/httpcache/internal/work"
	"github.com/coopcache/coopcache/internal/wire"
)

// Tags purges responses by tag. Each tag has a marker in the store that holds a
// random token, and a response lives only as long as the tokens that it was stored with.
type Tags struct {
	store  *storage.Store
	pool   *work.Pool
	memory tagMemory
}

// NewTags returns the tags of a store.
func NewTags(store *storage.Store, pool *work.Pool) *Tags { return &Tags{store: store, pool: pool} }

// Purge deletes the markers of some tags.
func (t *Tags) Purge(ctx context.Context, tags ...string) error {
	t.memory.inUse.Store(true)
	// The epoch goes first: see Watch.
	err := t.store.Delete(ctx, record.EpochKey)
	for i := 0; i < len(tags) && err == nil; i++ {
		err = t.store.Delete(ctx, record.TagMark+tags[i])
	}
	return err
}

// Hold reports whether each tag's marker still has the token that a
// response was stored with. An evicted marker counts as a purged one.
func (t *Tags) Hold(ctx context.Context, tokens []byte) bool {
	if len(tokens) > manyTokenBytes {
		all := bindings(tokens)
		return all != nil && t.each(len(all), func(i int) bool { return t.tokenHolds(ctx, record.TagMark+all[i].Tag, all[i].Token) })
	}
	r := wire.NewReader(tokens)
	for r.Len() > 0 {
		tag, token := r.Next(r.Count(r.Len())), r.Uint64()
		if !t.tokenHolds(ctx, record.TagMark+string(tag), token) {
			return false
		}
	}
	return r.Err() == nil
}

// tokenHolds reads a marker again, past any hot copy, if it has another token.
// One can be minted twice with no purge between, after an eviction or a
// partition, and members that disagree on it would keep replacing the response.
func (t *Tags) tokenHolds(ctx context.Context, key string, token uint64) bool {
	_, version, ok := t.store.Read(ctx, key, token)
	if ok || version == 0 {
		return ok
	}
	t.store.ForgetCopy(ctx, key, version)
	_, _, ok = t.store.Read(ctx, key, token)
	return ok
}

// A Watch tells whether a response's tags were purged while it was being
// fetched. They are unknown until it comes, so what is read beforehand is the
// epoch, a token that every PurgeTag deletes before it deletes the marker.
// Afterwards the markers are read, and then the epoch again. A purge that began
// after the first read has either changed the epoch by then, or is still to
// delete the marker that was read.
type Watch struct {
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
const maxRemembered = 1 << 16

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

// Watch begins a watch, before the origin is asked.
func (t *Tags) Watch(ctx context.Context) Watch {
	m := &t.memory
	m.mu.Lock()
	w := Watch{epoch: m.epoch.Load(), seen: m.count}
	m.mu.Unlock()
	if w.epoch == 0 || m.inUse.Load() {
		w.epoch = t.store.Token(ctx, record.EpochKey)
		m.epoch.Store(w.epoch)
	}
	return w
}

// Bind returns the tokens to store with a response. It reports false if a
// tag may have been purged since the watch began.
func (t *Tags) Bind(ctx context.Context, w Watch, tags []string) ([]byte, bool) {
	if len(tags) == 0 {
		return nil, true
	}
	t.memory.inUse.Store(true)
	all := make([]Binding, len(tags))
	if !t.each(len(tags), func(i int) bool {
		all[i] = Binding{tags[i], t.store.Token(ctx, record.TagMark+tags[i])}
		return all[i].Token != 0
	}) {
		return nil, false
	}
	var tokens []byte
	known := true
	for _, b := range all {
		known = t.memory.see(b.Token) <= w.seen && known
		tokens = b.Append(tokens)
	}
	if !known {
		_, _, known = t.store.Read(ctx, record.EpochKey, w.epoch)
	}
	return tokens, known
}

// In an array each marker may take a call, so many are read side by side.
const (
	tagsForAWorker = 64
	maxWorkers     = 16
	manyTokenBytes = tagsForAWorker * 16
)

// each reports whether f is true for every number below n.
func (t *Tags) each(n int, f func(i int) bool) bool {
	var next atomic.Int64
	var failed atomic.Bool
	run := func() {
		for i := int(next.Add(1)) - 1; i < n && !failed.Load(); i = int(next.Add(1)) - 1 {
			if !f(i) {
				failed.Store(true)
			}
		}
	}
	var workers sync.WaitGroup
	for range min(n/tagsForAWorker, maxWorkers-1) {
		workers.Add(1)
		if !t.pool.Go(func() { defer workers.Done(); run() }) {
			workers.Done()
		}
	}
	run()
	workers.Wait()
	return !failed.Load()
}

// Unchanged reports whether no tag has been purged since the epoch had this token.
func (t *Tags) Unchanged(ctx context.Context, epoch uint64) bool {
	return t.tokenHolds(ctx, record.EpochKey, epoch)
}

// bindings decodes a record's tokens. It returns nil if they are damaged.
func bindings(tokens []byte) (all []Binding) {
	r := wire.NewReader(tokens)
	for r.Len() > 0 && r.Err() == nil {
		all = append(all, Binding{string(r.Next(r.Count(r.Len()))), r.Uint64()})
	}
	if r.Err() != nil {
		return nil
	}
	return all
}

// Group returns the tag of a cache group on one host, which is all that its origin
// may invalidate (RFC 9875 §2.1). No origin can send such a tag.
func Group(host, name string) string { return "\x00g" + WithoutDefaultPort(host) + " " + name }

// HasAlias reports whether a record's tokens include an alias.
func HasAlias(tokens []byte) bool {
	return len(tokens) > 0 && bytes.Contains(tokens, []byte(alias("/")))
}

// A Binding is a tag, and the token that its marker had. Zero is no token.
type Binding struct {
	Tag   string
	Token uint64
}

// Append adds the binding to the tokens of a record.
func (b Binding) Append(tokens []byte) []byte {
	return binary.BigEndian.AppendUint64(wire.AppendString(tokens, b.Tag), b.Token)
}

// An alias is a tag that the cache gives a response whose key is not the URL that
// its client used. It names that URL's path and query. No origin can send such a tag.
func alias(path string) string { return "\x00" + record.ShortKey(path) }

// BindAlias reads the marker of a path's alias. It is called before the origin is
// asked, so it needs no watch.
func (t *Tags) BindAlias(ctx context.Context, path string) Binding {
	return Binding{alias(path), t.store.Token(ctx, record.TagMark+alias(path))}
}

// PurgeAlias purges the responses that were bound to a path's alias.
func (t *Tags) PurgeAlias(ctx context.Context, path string) error {
	return t.store.Delete(ctx, record.TagMark+alias(path))
}
