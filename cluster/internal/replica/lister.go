package replica

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

const (
	maxListings    = 1024
	maxStorePages  = 64        // that one call reads
	listingTimeout = time.Hour // a page of large objects takes long to copy
)

// A Lister tells members that are restoring which of their keys this node holds. Each
// call reads a little more of the store's listing, so none takes long however large that is.
type Lister struct {
	Parts

	mu       sync.Mutex
	listings map[listingName]*listing // a call takes its listing out meanwhile
}

type listingName struct {
	id         string
	life       uint64
	missedOnly bool
}

// A listing is one member's place in the store.
type listing struct {
	keys   []string // found, and not known to have arrived
	had    uint64   // the keys that came before those
	cursor coopcache.Cursor
	ended  bool
	usedAt time.Duration
}

// NewLister returns a lister of the store in parts.
func NewLister(parts Parts) *Lister {
	return &Lister{Parts: parts, listings: map[listingName]*listing{}}
}

// Serve puts the sender off until this node reaches it, and has read its new
// journal. So once a node has restored, the next one can be restarted.
func (l *Lister) Serve(ctx context.Context, req protocol.List) protocol.Listed {
	p := l.Monitor.Heard(req.Greeting)
	if !req.Impatient && req.Skip == 0 && (!l.Monitor.Reaches(ctx, p) || l.Store.Warm() && !l.Run.Serving.VouchSince(ctx, p.MetAt())) {
		return protocol.Listed{Status: protocol.Busy}
	}
	name := listingName{req.ID, req.Life, req.MissedOnly}
	at := l.take(name, req.Skip)
	began := l.Run.Now()
	for i := 0; i < maxStorePages && !at.ended && len(at.keys) < protocol.MaxPageKeys && l.Run.Now()-began < l.Run.Timeout/4; i++ {
		if !l.extend(ctx, at, req) {
			break
		}
	}

	reply := protocol.Listed{Status: protocol.OK, More: !at.ended}
	var page protocol.Page
	for _, key := range at.keys {
		if !page.Add(key) {
			reply.More = true
			break
		}
		reply.Keys = append(reply.Keys, key)
	}
	if reply.More && len(reply.Keys) == 0 { // the first release takes an empty page for the last
		reply.Status = protocol.Busy
	}
	if reply.More {
		l.keep(name, at)
	} else if p != nil {
		l.Missed.settle(p.ID)
	}
	return reply
}

// take returns the listing of a member that has had so many keys. One whose listing
// is gone, or who has begun again, gets all the keys anew.
func (l *Lister) take(name listingName, had uint64) *listing {
	l.mu.Lock()
	at := l.listings[name]
	delete(l.listings, name)
	l.mu.Unlock()
	if at != nil && had >= at.had && had-at.had <= uint64(len(at.keys)) {
		at.keys, at.had = at.keys[had-at.had:], had
		return at
	}
	at = &listing{had: had}
	if name.missedOnly {
		at.keys, at.ended = l.Missed.by(name.id)
	}
	return at
}

// extend adds the keys of one page of the store that the member owns, or all if it places differently.
func (l *Lister) extend(ctx context.Context, at *listing, req protocol.List) (ok bool) {
	keys, next, err := l.Store.List(ctx, at.cursor)
	if err != nil {
		at.ended = ctx.Err() == nil // a store that cannot be listed must not hold the member up
		return false
	}
	v := l.Dir.View()
	for _, key := range keys {
		if req.Digest != v.Digest || v.Owns(req.ID, key, l.Run.Copies) {
			at.keys = append(at.keys, key)
		}
	}
	at.cursor, at.ended = next, next == ""
	return true
}

func (l *Lister) keep(name listingName, at *listing) {
	at.usedAt = l.Run.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.listings) < maxListings {
		l.listings[name] = at
	}
}

// Sweep drops the listings that no one has come back for.
func (l *Lister) Sweep() {
	oldest := l.Run.Now() - listingTimeout
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.listings, func(_ listingName, at *listing) bool { return at.usedAt < oldest })
}
