package purge

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/internal/pinned"
)

// The list's keys. Its head is in one of two slots, and its older pages in a ring.
const (
	lockKey  = pinned.Prefix + "purges/lock"
	bornKey  = pinned.Prefix + "purges/born" // says that the store has had a list
	pageKeys = pinned.Prefix + "purges/page/"

	pageBytes = 4 << 10 // a page is full once its rules take this much
	maxPages  = 512
)

var slotKeys = [2]string{pinned.Prefix + "purges/0", pinned.Prefix + "purges/1"}

func pageKey(number uint64) string { return pageKeys + strconv.FormatUint(number%maxPages, 10) }

// retryPause is the least time between two tries at mending a view.
const retryPause = time.Second

// A List is the purges by prefix, and the soft ones, in the order in which they
// were made. It lives in the store. Each response is stamped with the last of
// them, and a hit asks whether a later one covers it.
//
// Every hit reads the list's head, which in an array is a hot copy. A purge writes
// the new head into the other slot, and then deletes the old one. That Delete
// carries the guarantee: once it has returned, no one can read the old head.
//
// Whatever of the list is lost counts as a purge of all that is older. A list
// that has lost its head starts afresh, and knows none of the old stamps.
type List struct {
	store *storage.Store
	clock coopcache.Clock

	view       atomic.Pointer[View]
	building   chan struct{} // full while a view is built
	reconciled atomic.Int64  // when, in Unix nanoseconds
}

// NewList returns the list in a store.
func NewList(store *storage.Store, clock coopcache.Clock) *List {
	return &List{store: store, clock: clock, building: make(chan struct{}, 1)}
}

// Current returns a view with every purge that has returned, or nil if the store fails.
func (l *List) Current(ctx context.Context) *View {
	v, slot := l.view.Load(), 0
	if v != nil {
		slot = v.slot
	}
	obj, _ := l.store.Get(ctx, slotKeys[slot])
	if v != nil && record.PageID(obj.Value) == v.head.Last.ID && !l.due(v) {
		return v
	}
	h := decodeHead(slot, obj)
	if !h.found {
		h = l.read(ctx, 1-slot)
	}
	if !h.found {
		// A purge may have moved it between the two reads, so look again in turn with them.
		_ = l.store.Locked(ctx, lockKey, func() error {
			if h, _ = l.readBoth(ctx); !h.found {
				h = l.begin(ctx, h)
			}
			return nil
		})
	}
	return l.install(ctx, h)
}

func (l *List) due(v *View) bool { return !v.retry.IsZero() && !l.clock.Now().Before(v.retry) }

// A head is what a slot holds.
type head struct {
	record.Page
	slot    int
	version uint64
	found   bool
}

func decodeHead(slot int, obj coopcache.Object) head {
	if obj.Value == nil {
		return head{slot: slot}
	}
	page, err := record.DecodePage(obj.Value)
	return head{page, slot, obj.Version, err == nil}
}

func (l *List) read(ctx context.Context, slot int) head {
	obj, _ := l.store.Get(ctx, slotKeys[slot])
	return decodeHead(slot, obj)
}

// readBoth returns the head to go on with, and what the other slot holds. Both are
// full during a purge or after one that failed, and when a member that could not
// reach the head has begun a list of its own. Either has every purge that returned.
func (l *List) readBoth(ctx context.Context) (best, other head) {
	a, b := l.read(ctx, 0), l.read(ctx, 1)
	if b.found && (!a.found || cmp.Or(b.Born.Compare(a.Born), cmp.Compare(a.Last.Position, b.Last.Position)) < 0) {
		return b, a
	}
	return a, b
}

// begin stores a new list in an empty slot.
func (l *List) begin(ctx context.Context, empty head) head {
	h := head{slot: empty.slot}
	h.found = l.store.Create(ctx, slotKeys[h.slot], empty.version, func() []byte {
		h.Page = l.firstPage(ctx)
		return h.Encode()
	})
	if !h.found {
		return l.read(ctx, h.slot)
	}
	l.store.Token(ctx, bornKey)
	return h
}

func (l *List) firstPage(ctx context.Context) record.Page {
	start := record.Stamp{ID: l.store.NewID()}
	page := record.Page{Born: l.clock.Now(), After: start, Last: start}
	if _, born := l.store.Get(ctx, bornKey); !born && l.view.Load() == nil {
		page.Legacy, page.LegacyEpoch = true, l.store.Token(ctx, record.EpochKey)
	}
	return page
}

// Reconcile is called on meeting a stamp that v does not know. That is usually a
// response from before a loss, but members may also be using two different heads,
// and would then keep replacing each other's responses. It returns the view to use.
func (l *List) Reconcile(ctx context.Context, v *View) *View {
	now, last := l.clock.Now().UnixNano(), l.reconciled.Load()
	if last != 0 && now-last < int64(retryPause) && now >= last || !l.reconciled.CompareAndSwap(last, now) {
		return v
	}
	var h head
	_ = l.store.Locked(ctx, lockKey, func() error {
		for slot, key := range slotKeys {
			if copied := l.read(ctx, slot); copied.found {
				l.store.ForgetCopy(ctx, key, copied.version)
			}
		}
		var other head
		if h, other = l.readBoth(ctx); !other.found {
			return nil
		}
		// Deleting the other is not enough: this one may lie on a former owner that
		// some members do not ask. A move writes it where they all look.
		err := l.append(ctx, nil)
		h, _ = l.readBoth(ctx)
		return err
	})
	return cmp.Or(l.install(ctx, h), v)
}

// install makes a view of a head, and keeps it for later requests.
func (l *List) install(ctx context.Context, h head) *View {
	if !h.found {
		return nil
	}
	select {
	case l.building <- struct{}{}:
		defer func() { <-l.building }()
	case <-ctx.Done():
		return nil
	}
	old := l.view.Load()
	if old != nil && (l.due(old) || old.pages > 2*maxPages) {
		old = nil
	}
	// A view that is ahead of the head has all its purges too.
	if old != nil && old.Knows(h.Last) && (old.head.Last != h.Last || old.slot == h.slot) {
		return old
	}
	v := l.build(ctx, h, old)
	if ctx.Err() != nil {
		return nil
	}
	if v != nil {
		l.view.Store(v)
	}
	return v
}

// build reads pages back from the head until it reaches what old has, or the oldest that is to be had.
func (l *List) build(ctx context.Context, h head, old *View) *View {
	type decoded struct {
		page  record.Page
		rules []record.Rule
	}
	var pages []decoded // newest first
	var base *View
	var missing bool
	for page := h.Page; ; {
		rules, err := page.Rules()
		if missing = err != nil; missing {
			break
		}
		pages = append(pages, decoded{page, rules})
		if old != nil && holds(&page, rules, old.head.Last) {
			base = old
		}
		if base != nil || page.Number == 0 || len(pages) > maxPages {
			break
		}
		obj, _ := l.store.Get(ctx, pageKey(page.Number-1))
		before, err := record.DecodePage(obj.Value)
		if missing = err != nil || before.Last != page.After; missing {
			break
		}
		page = before
	}
	oldest := h.Last
	if len(pages) > 0 {
		oldest = pages[len(pages)-1].page.After
	}
	v := View{floor: oldest.Position, ids: []uint64{oldest.ID}}
	if base != nil {
		v = *base // and only this view appends to its IDs, as it replaces base
		v.pages--
	}
	v.slot, v.head, v.pages = h.slot, h.Page, v.pages+len(pages)
	if missing {
		v.retry = l.clock.Now().Add(retryPause + time.Duration(len(pages))*retryPause/8)
	}
	for _, d := range slices.Backward(pages) {
		v.add(&d.page, d.rules)
	}
	return &v
}

// holds reports whether a stamp is that of a page's start or of one of its rules.
func holds(page *record.Page, rules []record.Rule, stamp record.Stamp) bool {
	if stamp.Position <= page.After.Position {
		return stamp == page.After
	}
	return stamp.Position <= page.Last.Position && rules[stamp.Position-page.After.Position-1].ID == stamp.ID
}
