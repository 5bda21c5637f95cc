package upstream

import (
	"bytes"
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

	// wholeBytes is the largest body that is read before its header is passed on, so
	// that an origin which dies in the middle of it costs a retry and not the request.
	wholeBytes   = 64 << 10
	wholeTimeout = time.Minute
)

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

// take removes the best origin that is up from list. If none is, it takes the best
// anyway, since a try costs less than a certain failure.
func take(list []*Origin) (*Origin, []*Origin) {
	i := max(slices.IndexFunc(list, func(o *Origin) bool { return o.admit() }), 0)
	o := list[i]
	return o, slices.Delete(list, i, i+1)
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
	o, left := p.Origins[0], []*Origin(nil)
	if len(p.Origins) > 1 {
		o, left = take(p.ranked(r))
	}
	for try := 1; ; try++ {
		spare := try < p.tries
		resp, err := send(o, r)
		if err == nil && spare && safe && r.Method == http.MethodGet {
			resp, err = readWhole(resp)
		}
		if err != nil && (r.Context().Err() != nil || body != nil && body.failed.Load()) {
			return nil, o, err // the client's doing
		}
		failed := o.note(resp, err)
		if !failed || !spare || !safe && (!neverSent(err) || body != nil && body.begun.Load()) {
			return resp, o, err
		}
		if err == nil {
			// This answer is better than none, which is what an origin that is down would give.
			if !slices.ContainsFunc(left, func(o *Origin) bool { return o.due() }) {
				return resp, o, nil
			}
			resp.Body.Close()
		}
		o.retries.Add(1)
		o, left = take(left)
	}
}

func neverSent(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial"
}

// readWhole reads a small body into memory.
func readWhole(resp *http.Response) (*http.Response, error) {
	if resp.ContentLength <= 0 || resp.ContentLength > wholeBytes || resp.Body == http.NoBody || resp.StatusCode == http.StatusNotModified {
		return resp, nil
	}
	source := resp.Body
	defer source.Close()
	defer time.AfterFunc(wholeTimeout, func() { source.Close() }).Stop()
	// The spare room lets the reader meet the end, and with it any trailer.
	whole := bytes.NewBuffer(make([]byte, 0, resp.ContentLength+bytes.MinRead))
	if _, err := whole.ReadFrom(source); err != nil {
		return nil, err
	}
	resp.Body = io.NopCloser(whole)
	return resp, nil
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
