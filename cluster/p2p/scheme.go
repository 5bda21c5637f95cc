package p2p

import (
	"context"

	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/popdir"
)

// A Scheme is a way to find out who has an object.
type Scheme string

// The schemes. Each starts with the client's own cache and ends with the origin.
const (
	// HomeStore is Squirrel's: the home stores the object.
	HomeStore Scheme = "home-store"

	// Directory is Squirrel's other: the home stores nothing, and names a delegate.
	Directory Scheme = "directory"

	// Hybrid has the home store the object, and name a delegate once it has evicted it or is busy.
	Hybrid Scheme = "hybrid"

	// Popular is Hybrid with the popular directory. Replies carry hints, so a
	// client asks a delegate of a popular object without asking its home.
	Popular Scheme = "popular"

	// History is scenario 1 of the hybrid architecture. A client asks the last
	// one that it knows to have asked for the object, and then its proxy.
	History Scheme = "history"

	// Index is scenario 2. The proxy keeps an index of its clients' caches, and
	// names a delegate if there is one.
	Index Scheme = "index"
)

// Schemes returns the six schemes.
func Schemes() []Scheme { return []Scheme{HomeStore, Directory, Hybrid, Popular, History, Index} }

// HasProxy reports whether the scheme's keeper is a [Proxy] and not a home.
func (s Scheme) HasProxy() bool { return s == History || s == Index }

func (s Scheme) storesObjects() bool  { return s != Directory }
func (s Scheme) listsDelegates() bool { return s != HomeStore && s != History }

// A locator answers "who has this object?" for one scheme.
type locator interface {
	// hint names a delegate without making a call.
	hint(id dht.ID) (addr string, ok bool)

	// keeper names the node that answers for the object.
	keeper(ctx context.Context, id dht.ID) (addr string, err error)

	// saw notes that a client wants the object. This one's own requests have no address.
	saw(id dht.ID, asker string)
}

func (c *Client) newLocator() locator {
	switch c.cfg.Scheme {
	case Popular:
		return byPopularity{byHome{ring: c.ring}, c.hints}
	case History:
		return byHistory{byProxy{addr: c.cfg.Proxy}, c.hints}
	case Index:
		return byProxy{addr: c.cfg.Proxy}
	default:
		return byHome{ring: c.ring}
	}
}

type hintless struct{}

func (hintless) hint(dht.ID) (string, bool) { return "", false }
func (hintless) saw(dht.ID, string)         {}

// byHome serves three schemes, which differ in what the home keeps.
type byHome struct {
	hintless
	ring *dht.Node
}

func (l byHome) keeper(ctx context.Context, id dht.ID) (string, error) {
	route, err := l.ring.Lookup(ctx, id, 0)
	return route.Home.Addr, err
}

type byProxy struct {
	hintless
	addr string
}

func (l byProxy) keeper(context.Context, dht.ID) (string, error) { return l.addr, nil }

type byPopularity struct {
	byHome
	popular *popdir.Directory[dht.ID]
}

func (l byPopularity) hint(id dht.ID) (string, bool) { return l.popular.Distribute(id) }

// handOverFrom is the popular count from which a delegate tells of its last asker.
// Few clients ask the home of such an object, so it knows few delegates: if hints
// named only those, its load would just move to one of them. Below it, an object
// is better left with a delegate that the home knows, whose copy requests keep alive.
const handOverFrom = 32

func (l byPopularity) saw(id dht.ID, asker string) {
	if count := l.popular.Request(id); asker != "" && count >= handOverFrom {
		l.popular.Learn(hint{Key: id, Count: count, Delegate: asker})
	}
}

type byHistory struct {
	byProxy
	history *popdir.Directory[dht.ID]
}

func (l byHistory) hint(id dht.ID) (string, bool) { return l.history.Distribute(id) }

// saw gives every object a count of one as of now, so that the oldest goes first.
func (l byHistory) saw(id dht.ID, asker string) {
	if asker != "" {
		l.history.Learn(hint{Key: id, Count: 1, Delegate: asker})
	}
}
