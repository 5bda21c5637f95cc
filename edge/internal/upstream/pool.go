package upstream

import (
	"cmp"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/hashring"
	"github.com/coopcache/coopcache/rendezvous"
)

const (
	defaultTries = 3

	// frozenAfter is how long a client must have waited, while the origin answered no
	// one, for its leaving to count against the origin.
	frozenAfter = 5 * time.Second
)

var errFrozen = errors.New("silent until the client gave up")

// An Origin is one server of a [Pool].
type Origin struct {
	URL       *url.URL
	Transport http.RoundTripper
	*Health
}

// A Balance is a way to choose among origins. The zero value takes them in turn.
type Balance struct {
	inOrder bool
	place   func([]coopcache.Member) (coopcache.Placer, error)
}

// Balances are the ways, by name.
var Balances = map[string]Balance{
	"round_robin": {},
	"first":       {inOrder: true},
	"ring":        {place: hashring.Placer()},
	"rendezvous":  {place: rendezvous.Placer()},
	"carp":        {place: func(m []coopcache.Member) (coopcache.Placer, error) { return rendezvous.NewCARP(m) }},
}

// A Pool is the origins of one site, any of which can answer any request.
type Pool struct {
	Origins []*Origin

	tries   int
	inOrder bool
	turn    atomic.Uint32
	placer  coopcache.Placer // nil unless the key decides
	byID    map[string]*Origin
}

// NewPool returns a pool in which a request goes to at most tries origins.
func NewPool(origins []*Origin, balance Balance, tries int) (p *Pool, err error) {
	p = &Pool{Origins: origins, tries: min(cmp.Or(tries, defaultTries), len(origins)), inOrder: balance.inOrder}
	if balance.place == nil || len(origins) == 1 {
		return p, nil
	}
	var members []coopcache.Member
	p.byID = map[string]*Origin{}
	for _, o := range origins {
		id := o.URL.Host + o.URL.Path
		members, p.byID[id] = append(members, coopcache.Member{ID: id}), o
	}
	p.placer, err = balance.place(members)
	return p, err
}

// ranked returns all the origins, with the best for r first.
func (p *Pool) ranked(r *http.Request) []*Origin {
	switch {
	case p.placer != nil:
		var list []*Origin
		for _, id := range p.placer.AppendOwners(nil, r.Host+r.URL.RequestURI(), len(p.Origins)) {
			list = append(list, p.byID[id])
		}
		return list
	case p.inOrder:
		return slices.Clone(p.Origins)
	}
	// An origin that is down loses its turn, or the next would get twice its share.
	first := 0
	for range p.Origins {
		if first = int(p.turn.Add(1) % uint32(len(p.Origins))); p.Origins[first].due() {
			break
		}
	}
	return slices.Concat(p.Origins[first:], p.Origins[:first])
}

// An attempt is one request's way through the origins.
type attempt struct {
	request *http.Request
	send    func(*Origin, *http.Request) (*http.Response, error)

	origin *Origin   // the one being asked
	left   []*Origin // the others, best first
	spare  int       // how many of them may yet be asked
}

// take moves to the best origin that is up. If none is, it takes the best anyway,
// since a try costs less than a certain failure.
func (a *attempt) take() {
	i := max(slices.IndexFunc(a.left, func(o *Origin) bool { return o.admit() }), 0)
	a.origin = a.left[i]
	a.left = slices.Delete(a.left, i, i+1)
}

// next moves on after a failure, if the request has a try left.
func (a *attempt) next() bool {
	if a.spare == 0 {
		return false
	}
	a.spare--
	a.origin.retries.Add(1)
	a.take()
	return true
}

// RoundTrip has send pass r to one origin, and to others while that fails and r can
// safely be repeated. It returns the origin that was asked last.
func (p *Pool) RoundTrip(r *http.Request, send func(*Origin, *http.Request) (*http.Response, error)) (*http.Response, *Origin, error) {
	var body *upload
	if r.Body != nil && r.Body != http.NoBody {
		r, body = new(*r), &upload{Reader: r.Body}
		r.Body = body
	}
	safe := body == nil && (r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions)
	a := attempt{request: r, send: send, origin: p.Origins[0], spare: p.tries - 1}
	if len(p.Origins) > 1 {
		a.left = p.ranked(r)
		a.take()
	}
	for {
		sent, answers := time.Now(), a.origin.answers.Load()
		resp, err := send(a.origin, r)
		whole := true
		if err == nil && a.spare > 0 && safe && r.Method == http.MethodGet && resp.StatusCode != http.StatusSwitchingProtocols {
			whole, err = readWhole(resp)
		}
		if err != nil && (r.Context().Err() != nil || body != nil && body.failed.Load()) {
			// This is the client's doing, unless the origin is frozen: clients give up on one long before its timeout.
			if safe && time.Since(sent) >= frozenAfter && a.origin.answers.Load() == answers {
				a.origin.note(nil, errFrozen)
			}
			return nil, a.origin, err
		}
		failed := a.origin.note(resp, err)
		switch {
		case err != nil:
			if unsent := neverSent(err) && (body == nil || !body.begun.Load()); !safe && !unsent || !a.next() {
				return nil, a.origin, err
			}
		// A bad answer is better than none, which is what an origin that is down would give.
		case failed && safe && slices.ContainsFunc(a.left, func(o *Origin) bool { return o.due() }) && a.next():
			resp.Body.Close()
		default:
			if !whole {
				makeResumable(resp, new(a))
			}
			return resp, a.origin, nil
		}
	}
}

func neverSent(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial"
}

// An upload is a request's body, which stays open for another origin.
type upload struct {
	io.Reader
	begun, failed atomic.Bool
}

func (u *upload) Read(p []byte) (int, error) {
	u.begun.Store(true)
	n, err := u.Reader.Read(p)
	if err != nil && err != io.EOF {
		u.failed.Store(true)
	}
	return n, err
}

func (*upload) Close() error { return nil }
