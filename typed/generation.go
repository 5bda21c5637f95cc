package typed

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"github.com/coopcache/coopcache"
)

// A generation is a random number that a name keeps in an object of its own. Each value
// is stored with the generation that was read before it was loaded or put, and counts only
// while that is still the name's. Clear deletes the object, and the next read draws
// another number. So to lose the object is to clear the name, and never to undo a Clear.
//
// The generation is in the value and not in the key. During a change of members two
// nodes can each draw one, and a Delete on either must still remove what the other reads.
type generation struct {
	number uint64
	stored bool // false if it went to this node alone, as when it is cut off from its array
}

func drawGeneration(context.Context, string) (coopcache.Object, error) {
	return coopcache.Object{Value: binary.BigEndian.AppendUint64(nil, rand.Uint64())}, nil
}

func (c *Cache[V]) generation(ctx context.Context) (generation, error) {
	if c.closed.Load() {
		return generation{}, coopcache.ErrClosed
	}
	obj, err := c.cfg.Cache.Fetch(ctx, c.generationKey, drawGeneration)
	if err != nil {
		return generation{}, err
	}
	if g, ok := generationOf(obj); ok {
		return g, nil
	}
	if obj, err = c.cfg.Cache.Refresh(ctx, c.generationKey, obj.Version, drawGeneration); err != nil {
		return generation{}, err
	}
	g, ok := generationOf(obj)
	if !ok {
		return g, fmt.Errorf("typed: key %q holds %d bytes, want 8; something else is writing it", c.generationKey, len(obj.Value))
	}
	return g, nil
}

func generationOf(obj coopcache.Object) (g generation, ok bool) {
	if len(obj.Value) != 8 {
		return g, false
	}
	return generation{binary.BigEndian.Uint64(obj.Value), obj.Version != 0}, true
}
