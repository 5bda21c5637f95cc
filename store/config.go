package store

import (
	"fmt"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/store/policy"
)

const (
	defaultMaxBytes = 64 << 20
	maxTiers        = 8 // the bits of a tierSet
)

// Config sets up a [Memory]. The zero value is ready to use.
type Config struct {
	// MaxBytes bounds the sum of the objects' sizes. An object larger than this
	// goes straight to the tiers. The default is 64 MiB.
	MaxBytes int64

	// Policy chooses what to evict once nothing expired is left. The default is [policy.S3FIFO].
	Policy policy.Factory

	// Size says what an object counts against MaxBytes. The default is what it
	// takes on the heap: its key, its value and 176 bytes of bookkeeping.
	Size func(key string, value []byte) int64

	// OnEvict is told of each object that leaves memory, or finds no room there,
	// other than by Put or Delete of its key. It runs under no lock, on the
	// goroutine whose call pushed the object out, so the key may have been
	// written again since. The default is none.
	OnEvict func(key string, obj coopcache.Object)

	// Tiers are up to eight stores beneath memory, fastest first. Write to them
	// only through the Memory. The default is none.
	Tiers []TierConfig

	// Clock decides what has expired. The default is the system's.
	Clock coopcache.Clock
}

// A TierConfig puts a store beneath memory. An error from its Get counts as a miss.
//
// Its Put and Delete get a context with no deadline, since memory has changed
// already and the tier must follow. The caller waits for them, so the store must
// bound its own calls.
type TierConfig struct {
	Store coopcache.Store

	// WriteThrough gives the tier each object when it is stored, so that it holds
	// everything after a restart. By default it gets an object on eviction.
	WriteThrough bool
}

func (c Config) withDefaults() (Config, error) {
	if c.MaxBytes < 0 {
		return c, fmt.Errorf("%w: store: MaxBytes is %d; want a number of bytes, or 0 for 64 MiB", coopcache.ErrConfig, c.MaxBytes)
	}
	if len(c.Tiers) > maxTiers {
		return c, fmt.Errorf("%w: store: %d tiers; the limit is %d", coopcache.ErrConfig, len(c.Tiers), maxTiers)
	}
	for i, t := range c.Tiers {
		if t.Store == nil {
			return c, fmt.Errorf("%w: store: Tiers[%d] has no Store", coopcache.ErrConfig, i)
		}
	}
	if c.MaxBytes == 0 {
		c.MaxBytes = defaultMaxBytes
	}
	if c.Policy == nil {
		c.Policy = policy.S3FIFO
	}
	c.Tiers = slices.Clone(c.Tiers)
	c.Clock = loop.ClockOrSystem(c.Clock)
	return c, nil
}
