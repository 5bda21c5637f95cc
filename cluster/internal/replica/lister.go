package replica

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

const maxListedKeys = 1 << 22 // kept for all who are restoring from this node

// A Lister tells members that are restoring which of their keys this node holds.
type Lister struct {
	Parts

	mu       sync.Mutex
	listings map[string]listing // by ID
}

// A listing is the keys that one peer is paging through.
type listing struct {
	keys   []string
	usedAt time.Duration
}

// NewLister returns a lister of the store in parts.
func NewLister(parts Parts) *Lister { return &Lister{Parts: parts, listings: map[string]listing{}} }

// Serve puts the sender off until this node reaches it, and has read its new
// journal. So once a node has restored, the next one can be restarted.
func (l *Lister) Serve(ctx context.Context, req protocol.List) protocol.Listed {
	p := l.Monitor.Heard(req.Greeting)
	if !req.Impatient && req.Skip == 0 && (!l.Monitor.Reaches(ctx, p) || l.Store.Warm() && !l.Run.Serving.VouchSince(ctx, p.MetAt())) {
		return protocol.Listed{Status: protocol.Busy}
	}
	l.mu.Lock()
	kept, ok := l.listings[req.ID]
	delete(l.listings, req.ID)
	l.mu.Unlock()
	if !ok || req.Skip == 0 {
		kept.keys = l.keysFor(req.ID, req.Digest)
	}
	reply := protocol.Listed{Status: protocol.OK}
	var page protocol.Page
	for _, key := range kept.keys[min(req.Skip, uint64(len(kept.keys))):] {
		if reply.More = !page.Add(key); reply.More {
			l.keep(req.ID, kept.keys)
			break
		}
		reply.Keys = append(reply.Keys, key)
	}
	return reply
}

// keysFor returns the stored keys that a member owns, or all if it places differently.
func (l *Lister) keysFor(id string, digest uint64) (keys []string) {
	v := l.Dir.View()
	for key := range l.Store.Keys() {
		if digest != v.Digest || v.Owns(id, key, l.Run.Copies) {
			if keys = append(keys, key); len(keys) == maxListedKeys {
				break
			}
		}
	}
	return keys
}

// keep saves a listing if there is room. Otherwise the next page lists again.
func (l *Lister) keep(id string, keys []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	total := len(keys)
	for _, kept := range l.listings {
		total += len(kept.keys)
	}
	if total <= maxListedKeys {
		l.listings[id] = listing{keys, l.Run.Now()}
	}
}

// Sweep drops the listings that no one has come back for.
func (l *Lister) Sweep() {
	oldest := l.Run.Now() - time.Minute
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.listings, func(_ string, kept listing) bool { return kept.usedAt < oldest })
}
