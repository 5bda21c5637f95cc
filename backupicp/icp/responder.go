package icp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache"
)

const (
	maxLookups    = 256 // under way at once
	lookupTimeout = time.Second
)

// ResponderConfig sets up a [Responder]. Peers and Has are required.
type ResponderConfig struct {
	// Addr is the UDP address to answer on. Squid drops a reply from any address
	// but the one it asked, so on a host with several, name that one. The
	// default is "127.0.0.1:0".
	Addr string

	// Peers are the networks whose queries are answered. The rest get nothing.
	Peers []netip.Prefix

	// Has reports whether the cache could serve an absolute URL without its
	// origin. It is called concurrently, and its context ends after a second.
	// [Holds] makes one for an HTTP cache.
	Has func(ctx context.Context, url string) bool
}

// ResponderStats counts the datagrams that a [Responder] has received. Each adds to one field.
type ResponderStats struct {
	Hits      int64 `json:"hits"`
	Misses    int64 `json:"misses"`
	BadURLs   int64 `json:"bad_urls"`  // answered with OpError
	Strangers int64 `json:"strangers"` // not from a peer
	Malformed int64 `json:"malformed"` // not a query
	Shed      int64 `json:"shed"`      // answered with OpMissNoFetch, as 256 lookups were under way
}

// A Responder answers queries. A reply is always shorter than its query.
type Responder struct {
	cfg     ResponderConfig
	conn    *net.UDPConn
	lookups chan struct{}
	cancel  context.CancelFunc
	running sync.WaitGroup
	closing sync.Once

	hits, misses, badURLs, strangers, malformed, shed atomic.Int64
}

// NewResponder starts to answer on cfg.Addr.
func NewResponder(cfg ResponderConfig) (*Responder, error) {
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("%w: icp: %w", coopcache.ErrConfig, err)
	}
	cfg.Peers = slices.Clone(cfg.Peers)
	conn, err := net.ListenPacket("udp", cmp.Or(cfg.Addr, "127.0.0.1:0"))
	if err != nil {
		return nil, fmt.Errorf("icp: %w", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	r := &Responder{cfg: cfg, conn: conn.(*net.UDPConn), lookups: make(chan struct{}, maxLookups), cancel: cancel}
	r.running.Go(func() { r.receive(ctx) })
	return r, nil
}

func (cfg ResponderConfig) check() error {
	if cfg.Has == nil {
		return errors.New("the function Has is nil; want one such as Holds returns")
	}
	if len(cfg.Peers) == 0 {
		return errors.New("the list of Peers is empty; want the networks whose queries to answer")
	}
	for _, p := range cfg.Peers {
		if !p.IsValid() || p.Addr().Is4In6() {
			return fmt.Errorf("the peer %q matches nothing; want a network such as 10.0.0.0/24, with IPv4 written as IPv4", p)
		}
	}
	return nil
}

// Addr returns the address that is bound.
func (r *Responder) Addr() string { return r.conn.LocalAddr().String() }

func (r *Responder) receive(ctx context.Context) {
	buf := make([]byte, MaxMessageSize+1) // one more, so that a longer datagram is not cut to a valid one
	for ctx.Err() == nil {
		if n, from, err := r.conn.ReadFromUDPAddrPort(buf); err == nil {
			r.handle(ctx, buf[:n], from)
		}
	}
}

func (r *Responder) handle(ctx context.Context, datagram []byte, from netip.AddrPort) {
	host := from.Addr().Unmap().WithZone("")
	if !slices.ContainsFunc(r.cfg.Peers, func(p netip.Prefix) bool { return p.Contains(host) }) {
		r.strangers.Add(1)
		return
	}
	query, err := Decode(datagram)
	if err != nil || query.Op != OpQuery {
		r.malformed.Add(1)
		return
	}
	reply := func(op Op, count *atomic.Int64) {
		count.Add(1)
		// A reply fits where its query did, and one that is lost costs the peer a wait.
		b, _ := Message{Op: op, Number: query.Number, URL: query.URL}.AppendBinary(nil)
		_, _ = r.conn.WriteToUDPAddrPort(b, from)
	}
	if u, err := url.Parse(query.URL); err != nil || u.Scheme == "" || u.Host == "" || strings.Contains(query.URL, " ") {
		reply(OpError, &r.badURLs)
		return
	}
	select {
	case r.lookups <- struct{}{}:
	default:
		reply(OpMissNoFetch, &r.shed)
		return
	}
	r.running.Go(func() {
		ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
		defer cancel()
		has := r.cfg.Has(ctx, query.URL)
		<-r.lookups
		if has {
			reply(OpHit, &r.hits)
		} else {
			reply(OpMiss, &r.misses)
		}
	})
}

// Stats returns the counts so far.
func (r *Responder) Stats() ResponderStats {
	return ResponderStats{
		Hits: r.hits.Load(), Misses: r.misses.Load(), BadURLs: r.badURLs.Load(),
		Strangers: r.strangers.Load(), Malformed: r.malformed.Load(), Shed: r.shed.Load(),
	}
}

// Close stops answering, and waits for the calls of Has.
func (r *Responder) Close() (err error) {
	r.closing.Do(func() {
		r.cancel()
		err = r.conn.Close()
		r.running.Wait()
	})
	return err
}

// Holds returns a [ResponderConfig.Has] for an HTTP cache. As in Squid, a
// response counts if it stays fresh for 30 seconds more, so that it is still
// there when the peer comes for it. A query has no header, so of a response that
// varies only the variant for an empty header counts.
//
// Each lookup shows in the cache's Stats. To keep them apart, pass a second
// cache on the same store.
func Holds(cache *httpcache.Cache) func(ctx context.Context, url string) bool {
	stored := cache.Transport(noOrigin{})
	return func(ctx context.Context, url string) bool {
		req, err := http.NewRequestWithContext(ctx, http.MethodHead, url, nil)
		if err != nil {
			return false
		}
		req.Header.Set("Cache-Control", "only-if-cached, min-fresh=30")
		resp, err := stored.RoundTrip(req)
		if err != nil {
			return false
		}
		defer resp.Body.Close()
		return resp.StatusCode < http.StatusInternalServerError
	}
}

type noOrigin struct{}

func (noOrigin) RoundTrip(*http.Request) (*http.Response, error) { return nil, coopcache.ErrNotFound }
