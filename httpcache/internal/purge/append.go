package purge

import (
	"context"
	"errors"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
)

// maxTries bounds the tries of an append that others keep overtaking.
const maxTries = 4

var errOvertaken = errors.New("the store did not keep the list of purges")

// Append adds rules to the list. Once it has returned nil, every view that [List.Current] returns has them.
func (l *List) Append(ctx context.Context, rules ...record.Rule) error {
	return l.store.Locked(ctx, lockKey, func() (err error) {
		for range maxTries {
			if err = l.append(ctx, rules); !errors.Is(err, errOvertaken) {
				break
			}
		}
		return err
	})
}

// append moves the head to the other slot, with the new rules.
//
// The lock keeps purges apart, but a holder that is frozen loses it without knowing.
// So the head is never written by a Put, which could land late and undo a newer
// purge. A late Delete can only lose the list, which purges too much; and a late
// Create has had its lease voided by the newer purge's Deletes.
func (l *List) append(ctx context.Context, rules []record.Rule) error {
	from, _ := l.readBoth(ctx)
	if !from.found {
		// In an array a lost answer is a miss. So look once more before deleting what may be the head.
		from, _ = l.readBoth(ctx)
	}
	next := from.Page
	if !from.found {
		next = l.firstPage(ctx)
	}
	if next.Size() >= pageBytes {
		// A page is known by its last rule, so at worst a late Put loses one.
		if err := l.store.Put(ctx, pageKey(next.Number), coopcache.Object{Value: next.Encode()}); err != nil {
			return err
		}
		next.Turn()
	}
	for _, rule := range rules {
		rule.ID, rule.Time = l.store.NewID(), l.clock.Now()
		next.Append(rule)
	}
	source, target := slotKeys[from.slot], slotKeys[1-from.slot]
	if err := l.store.Delete(ctx, target); err != nil {
		return err
	}
	created := l.store.Create(ctx, target, 0, func() []byte {
		if now := l.read(ctx, from.slot); now.found != from.found || now.Last != from.Last {
			return nil
		}
		return next.Encode()
	})
	if !created || next.Legacy && l.store.Token(ctx, bornKey) == 0 {
		return errOvertaken
	}
	if err := l.store.Delete(ctx, source); err != nil {
		return err
	}
	// Another purge that read the source before that has deleted the target by now.
	if l.read(ctx, 1-from.slot).Last != next.Last {
		return errOvertaken
	}
	return nil
}
