package balance

import (
	"fmt"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/hashring"
)

// MaxCaches is the most caches that share the slots.
const MaxCaches = 256

// A Table is what a [Directory] publishes.
type Table struct {
	Caches []Cache `json:"caches"`
	Routes []Route `json:"routes"` // by rising slot; any other slot is at home
}

// A Cache is a member, with its last report if it has made one.
type Cache struct {
	ID       string  `json:"id"`
	Addr     string  `json:"addr"`
	Weight   float64 `json:"weight,omitempty"` // on the ring of homes; 0 means 1
	Down     bool    `json:"down,omitempty"`
	Flag     Flag    `json:"flag,omitempty"`
	Capacity float64 `json:"capacity,omitempty"`
	Load     float64 `json:"load"`
}

// A Route divides the requests of a slot among caches that are up.
type Route struct {
	Slot   int     `json:"slot"`
	Shares []Share `json:"shares"` // their fractions add up to 1
}

// A Share is the part of a slot's requests that goes to one cache.
type Share struct {
	ID       string  `json:"id"`
	Fraction float64 `json:"fraction"`
}

func (t *Table) clone() Table {
	c := Table{slices.Clone(t.Caches), slices.Clone(t.Routes)}
	for i := range c.Routes {
		c.Routes[i].Shares = slices.Clone(c.Routes[i].Shares)
	}
	return c
}

func cachesOf(members []coopcache.Member) []Cache {
	caches := make([]Cache, len(members))
	for i, m := range members {
		caches[i] = Cache{ID: m.ID, Addr: m.Addr, Weight: m.Weight, Down: m.Down}
	}
	return caches
}

// A layout is where the slots live when none has been moved. It is immutable.
type layout struct {
	members   []coopcache.Member
	endpoints []*url.URL
	index     map[string]int // of a member's ID
	ring      *hashring.Ring
	homes     [Slots]int // -1 when no member is up
}

// layoutOf returns the layout of caches, which is last if that still fits them.
func layoutOf(caches []Cache, last *layout) (*layout, error) {
	if len(caches) == 0 || len(caches) > MaxCaches {
		return nil, fmt.Errorf("%w: %d caches; want 1 to %d", coopcache.ErrConfig, len(caches), MaxCaches)
	}
	members := make([]coopcache.Member, len(caches))
	for i, c := range caches {
		members[i] = coopcache.Member{ID: c.ID, Addr: c.Addr, Weight: c.Weight, Down: c.Down}
	}
	if last != nil && slices.Equal(members, last.members) {
		return last, nil
	}
	ring, err := hashring.New(members)
	if err != nil {
		return nil, err
	}
	l := &layout{members: members, ring: ring, index: map[string]int{"": -1}}
	for i, m := range members {
		endpoint, err := parseAddr(m)
		if err != nil {
			return nil, err
		}
		l.endpoints, l.index[m.ID] = append(l.endpoints, endpoint), i
	}
	for slot := range l.homes {
		l.homes[slot] = l.index[ring.Owner(strconv.Itoa(slot))]
	}
	return l, nil
}

func parseAddr(m coopcache.Member) (*url.URL, error) {
	addr := m.Addr
	if !strings.Contains(addr, "://") {
		addr = "http://" + addr
	}
	u, err := url.Parse(addr)
	if err != nil || !isHTTP(u) || u.User != nil || u.RequestURI() != "/" || u.Fragment != "" {
		return nil, fmt.Errorf("%w: member %q has address %q; want HOST:PORT or https://HOST:PORT", coopcache.ErrConfig, m.ID, m.Addr)
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host}, nil
}

func isHTTP(u *url.URL) bool {
	return (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
}

// find returns the index of a member that is up.
func (l *layout) find(id string) (int, bool) {
	i, ok := l.index[id]
	return i, ok && i >= 0 && !l.members[i].Down
}

// A portion is a [Share] with its cache as an index.
type portion struct {
	cache    int
	fraction float64
}

// resolve returns the portions of each slot that routes name.
func (l *layout) resolve(routes []Route) (*[Slots][]portion, error) {
	portions := new([Slots][]portion)
	for _, route := range routes {
		if route.Slot < 0 || route.Slot >= Slots || portions[route.Slot] != nil {
			return nil, fmt.Errorf("a route for slot %d; want at most one for each of 0 to %d", route.Slot, Slots-1)
		}
		total := 0.0
		for _, s := range route.Shares {
			i, ok := l.find(s.ID)
			if !ok || s.Fraction <= 0 {
				return nil, fmt.Errorf("slot %d gives %v to %.60q; want a fraction above 0 and a cache that is up", route.Slot, s.Fraction, s.ID)
			}
			portions[route.Slot] = append(portions[route.Slot], portion{i, s.Fraction})
			total += s.Fraction
		}
		if math.Abs(total-1) > 1e-6 {
			return nil, fmt.Errorf("the fractions of slot %d add up to %v; want 1", route.Slot, total)
		}
	}
	return portions, nil
}
