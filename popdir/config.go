package popdir

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	defaultMaxObjects   = 2200
	defaultMaxDelegates = 16
	defaultMaxHints     = 32
	defaultHalfLife     = 30 * time.Minute

	objectLimit   = 1 << 30
	delegateLimit = 1024
	hintLimit     = 1024
)

// Config sets up a [Directory]. The zero value is ready to use.
type Config struct {
	// MaxObjects bounds the directory. The default is 2,200.
	MaxObjects int

	// MaxDelegates bounds the delegates that a home keeps for one object; the
	// oldest makes room. The default is 16, and the limit 1,024.
	MaxDelegates int

	// MaxHints bounds the hints that one reply gives or is believed for. The
	// default is 32, and the limit 1,024.
	MaxHints int

	// HalfLife is the time in which a popular count halves. It is at least a
	// second. The default is 30 minutes.
	HalfLife time.Duration

	Clock coopcache.Clock // the default is the system's
	Seed  uint64          // of the directory's random choices; the default is a random one
}

func (c Config) withDefaults() (Config, error) {
	for _, f := range []struct {
		name            string
		value           *int
		standard, limit int
	}{
		{"MaxObjects", &c.MaxObjects, defaultMaxObjects, objectLimit},
		{"MaxDelegates", &c.MaxDelegates, defaultMaxDelegates, delegateLimit},
		{"MaxHints", &c.MaxHints, defaultMaxHints, hintLimit},
	} {
		if *f.value < 0 || *f.value > f.limit {
			return c, fmt.Errorf("%w: popdir: %s is %d; want 1 to %d, or 0 for %d", coopcache.ErrConfig, f.name, *f.value, f.limit, f.standard)
		}
		*f.value = cmp.Or(*f.value, f.standard)
	}
	if c.HalfLife = cmp.Or(c.HalfLife, defaultHalfLife); c.HalfLife < time.Second {
		return c, fmt.Errorf("%w: popdir: HalfLife is %v; want at least 1s, or 0 for %v", coopcache.ErrConfig, c.HalfLife, defaultHalfLife)
	}
	c.Clock = loop.ClockOrSystem(c.Clock)
	c.Seed = cmp.Or(c.Seed, rand.Uint64())
	return c, nil
}
