package balance

import (
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/coopcache/coopcache"
)

// A chooser picks the cache for a request. The router's mutex guards it.
type chooser struct {
	clock      coopcache.Clock
	retryAfter time.Duration
	random     *rand.Rand
	dead       map[url.URL]time.Time // caches that failed, and when each may be tried again

	layout   *layout // nil until there is a table
	portions *[Slots][]portion
	everyone []portion // the caches that are up, by capacity
}

func (c *chooser) follow(l *layout, portions *[Slots][]portion, caches []Cache) {
	c.layout, c.portions, c.everyone = l, portions, nil
	for i, cache := range caches {
		if !cache.Down {
			c.everyone = append(c.everyone, portion{i, min(max(cache.Capacity, minCapacity), maxRate)})
		}
	}
	maps.DeleteFunc(c.dead, func(dead url.URL, _ time.Time) bool {
		return !slices.ContainsFunc(l.endpoints, func(u *url.URL) bool { return *u == dead })
	})
}

// choose returns a cache that has not been tried, and that speaks https if secure.
func (c *chooser) choose(slot int, secure bool, tried []url.URL) (url.URL, bool) {
	if len(c.everyone) == 0 {
		return url.URL{}, false
	}
	cache := c.pick(slot, func(cache int) bool {
		u := *c.layout.endpoints[cache]
		if until, dead := c.dead[u]; dead && c.clock.Now().Before(until) {
			return false
		}
		return (!secure || u.Scheme == "https") && !slices.Contains(tried, u)
	})
	if cache < 0 {
		return url.URL{}, false
	}
	u := *c.layout.endpoints[cache]
	// This request finds out whether the cache is back, and the others stay away meanwhile.
	if _, dead := c.dead[u]; dead {
		c.passOver(u)
	}
	return u, true
}

func (c *chooser) passOver(cache url.URL) { c.dead[cache] = c.clock.Now().Add(c.retryAfter) }

func (c *chooser) pick(slot int, usable func(cache int) bool) int {
	if parts := c.portions[slot]; parts != nil {
		if cache := c.draw(parts, func(int) bool { return true }); usable(cache) {
			return cache
		}
		// A slot that has a route is hot, and could swamp any one heir.
		return c.draw(c.everyone, usable)
	}
	if home := c.layout.homes[slot]; usable(home) {
		return home
	}
	// The next on the ring is the home that the directory will give the slot.
	var buf [maxAttempts]string
	for _, n := range []int{len(buf), MaxCaches} {
		for _, id := range c.layout.ring.AppendOwners(buf[:0], strconv.Itoa(slot), n) {
			if cache := c.layout.index[id]; usable(cache) {
				return cache
			}
		}
	}
	return -1
}

// draw returns one of the usable caches by lot, in proportion to its fraction, or -1.
func (c *chooser) draw(parts []portion, usable func(cache int) bool) int {
	chosen, total := -1, 0.0
	for _, part := range parts {
		if usable(part.cache) {
			if total += part.fraction; chosen < 0 || c.random.Float64()*total < part.fraction {
				chosen = part.cache
			}
		}
	}
	return chosen
}
