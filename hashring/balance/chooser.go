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
	health     map[url.URL]health

	layout   *layout // nil until there is a table
	portions *[Slots][]portion
	everyone []portion // the caches that are up, by capacity
}

// A health is what a router has seen of a cache since its last answer.
type health struct {
	answered  time.Time
	deadUntil time.Time // it failed, and is not tried before this
	lateUntil time.Time // it outlasted a request's deadline, and is the last choice before this
}

func (c *chooser) follow(l *layout, portions *[Slots][]portion, caches []Cache) {
	c.layout, c.portions, c.everyone = l, portions, nil
	for i, cache := range caches {
		if !cache.Down {
			c.everyone = append(c.everyone, portion{i, min(max(cache.Capacity, minCapacity), maxRate)})
		}
	}
	maps.DeleteFunc(c.health, func(known url.URL, _ health) bool {
		return !slices.ContainsFunc(l.endpoints, func(u *url.URL) bool { return *u == known })
	})
}

// choose returns a cache that has not been tried, and that speaks https if secure.
func (c *chooser) choose(slot int, secure bool, tried []url.URL) (url.URL, bool) {
	if len(c.everyone) == 0 {
		return url.URL{}, false
	}
	now := c.clock.Now()
	usable := func(cache int) bool {
		u := *c.layout.endpoints[cache]
		return !now.Before(c.health[u].deadUntil) && (!secure || u.Scheme == "https") && !slices.Contains(tried, u)
	}
	cache := c.pick(slot, func(cache int) bool {
		return usable(cache) && !now.Before(c.health[*c.layout.endpoints[cache]].lateUntil)
	})
	if cache < 0 {
		cache = c.pick(slot, usable)
	}
	if cache < 0 {
		return url.URL{}, false
	}
	u := *c.layout.endpoints[cache]
	// This request finds out whether the cache is back, and the others stay away meanwhile.
	if h := c.health[u]; !h.deadUntil.IsZero() {
		c.passOver(u)
	} else if !h.lateUntil.IsZero() {
		c.putLast(u)
	}
	return u, true
}

func (c *chooser) passOver(cache url.URL) {
	h := c.health[cache]
	h.deadUntil = c.clock.Now().Add(c.retryAfter)
	c.health[cache] = h
}

func (c *chooser) putLast(cache url.URL) {
	h := c.health[cache]
	h.lateUntil = c.clock.Now().Add(c.retryAfter)
	c.health[cache] = h
}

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
