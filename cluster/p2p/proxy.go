package p2p

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/popdir"
	"github.com/coopcache/coopcache/transport"
)

const defaultMaxIndexed = 1 << 18

// ProxyConfig sets up a [Proxy]. Transport, Scheme and Cache are required.
type ProxyConfig struct {
	// Transport carries [transport.ServiceP2P], so no [Client] can share it.
	Transport transport.Transport

	// Scheme is that of the proxy's clients: [History] or [Index].
	Scheme Scheme

	// Cache is the proxy's own: one store, or its node of an array.
	Cache coopcache.Cache

	// Load makes the proxy the source. It loads every miss itself, for any key
	// that a client names, and refuses clients' puts. A client's own loader runs
	// only if this one fails, or its object is private or has expired. By default
	// the proxy grants a lease, and stores what the client loads.
	Load coopcache.Loader

	// Key signs each object that the proxy sends. It needs Load, since the proxy
	// can vouch only for what it loaded. The default is none.
	Key ed25519.PrivateKey

	// MaxAge is how long clients may hold and pass on what the proxy sent. The default is an hour.
	MaxAge time.Duration

	// MaxIndexed bounds the objects in the index, under [Index]. The default is 262,144.
	MaxIndexed int

	Clock  coopcache.Clock // the default is the system's
	Logger *slog.Logger    // hears of clients with another Scheme; the default is slog.Default()
	Seed   uint64          // of the proxy's random choices; the default is a random one
}

func (c ProxyConfig) validate() error {
	switch {
	case !c.Scheme.HasProxy():
		return invalid("a proxy's Scheme is %q; want %s or %s", c.Scheme, History, Index)
	case c.Cache == nil:
		return invalid("Cache is nil; want a memory store, or a node of an array")
	case c.Key != nil && len(c.Key) != ed25519.PrivateKeySize:
		return invalid("Key has %d bytes; want an Ed25519 private key, of %d", len(c.Key), ed25519.PrivateKeySize)
	case c.Key != nil && c.Load == nil:
		return invalid("Key is set and Load is not; a proxy can sign only what it loads itself")
	}
	return cmp.Or(checkTransport(c.Transport), checkRange("MaxAge", c.MaxAge, maxDuration), checkRange("MaxIndexed", c.MaxIndexed, maxListed))
}

// A Proxy is the keeper of every object for its own clients. It starts no
// goroutine, and is safe for concurrent use.
type Proxy struct {
	cfg     ProxyConfig
	ledger  *ledger
	schemes *schemeWatch
	fills   atomic.Int64 // so far
	closed  atomic.Bool

	asks, referrals, uploads, errors atomic.Int64
}

// ProxyStats counts what a [Proxy] holds and has done.
type ProxyStats struct {
	Indexed   int64 `json:"indexed" metric:"gauge"` // objects in the index now
	Asks      int64 `json:"asks"`                   // requests for an object
	Referrals int64 `json:"referrals"`              // answered with a client's address
	Uploads   int64 `json:"uploads"`                // answered with the object
	Errors    int64 `json:"errors"`                 // left to the client because Cache or Load failed
	Dropped   int64 `json:"dropped"`                // leases lost for want of room

	SchemeMismatches int64 `json:"scheme_mismatches"` // requests from a client with another Scheme
}

// NewProxy returns a proxy that is answering its clients.
func NewProxy(cfg ProxyConfig) (*Proxy, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	cfg.Clock, cfg.Key = loop.ClockOrSystem(cfg.Clock), slices.Clone(cfg.Key)
	index := popdir.Config{MaxObjects: cmp.Or(cfg.MaxIndexed, defaultMaxIndexed), Clock: cfg.Clock, Seed: cfg.Seed}
	ledger, err := newLedger(cfg.Scheme, newFloors(cfg.Clock, cmp.Or(cfg.MaxAge, defaultMaxAge)), index)
	if err != nil {
		return nil, err
	}
	p := &Proxy{cfg: cfg, ledger: ledger, schemes: newSchemeWatch(cfg.Scheme, cfg.Clock, cmp.Or(cfg.Logger, slog.Default()))}
	if err := cfg.Transport.Handle(transport.ServiceP2P, p.handle); err != nil {
		return nil, fmt.Errorf("p2p: %w", err)
	}
	return p, nil
}

// Stats returns the counts so far.
func (p *Proxy) Stats() ProxyStats {
	s := ProxyStats{Asks: p.asks.Load(), Referrals: p.referrals.Load(), Uploads: p.uploads.Load(), Errors: p.errors.Load()}
	s.SchemeMismatches = p.schemes.mismatches.Load()
	s.Indexed, s.Dropped = p.ledger.counts()
	return s
}

// Close stops the proxy answering. It leaves the transport and the cache open.
func (p *Proxy) Close() error {
	if !p.closed.Swap(true) {
		// This fails only if the transport has closed, and then the handler is gone too.
		_ = p.cfg.Transport.Handle(transport.ServiceP2P, nil)
	}
	return nil
}

func (p *Proxy) handle(ctx context.Context, msg transport.Message) (transport.Message, error) {
	q, err := decodeRequest(msg)
	if err != nil {
		return transport.Message{}, fmt.Errorf("p2p: %w", err)
	}
	p.schemes.note(q.scheme, q.from)
	for _, n := range q.notices {
		p.ledger.note(n)
	}
	rep := reply{status: statusDone}
	switch {
	case q.op == opGet:
		rep.status = statusMiss
	case q.op == opAsk:
		rep = p.answerAsk(ctx, &q)
	case q.op == opNotify:
	case q.op != opDelete && p.cfg.Load != nil:
		rep.status = statusRefused
	case q.op == opFill:
		rep = p.answerFill(ctx, &q)
	default:
		rep, err = p.answerWrite(ctx, &q)
	}
	rep.scheme = p.cfg.Scheme
	return rep.encode(), err
}

func (p *Proxy) answerAsk(ctx context.Context, q *request) reply {
	p.asks.Add(1)
	p.ledger.asked(q)
	if rep, ok := p.ledger.refer(q); ok {
		p.referrals.Add(1)
		return rep
	}
	// The deadline is taken first, so that it is within MaxAge of any delete that the read misses.
	rep := reply{status: statusHit, item: item{deadline: p.ledger.floors.deadline()}}
	fills := p.fills.Load()
	obj, err := p.read(ctx, q)
	if errors.Is(err, coopcache.ErrNotFound) && p.cfg.Load == nil {
		granted := p.ledger.grant(q)
		if granted.status != statusLease || p.fills.Load() == fills {
			return granted
		}
		// The last lease may have been filled between the read and the grant.
		if obj, err = p.read(ctx, q); err != nil {
			return granted
		}
		p.ledger.end(q.id, granted.version)
	}
	switch {
	case err != nil && !errors.Is(err, coopcache.ErrNotFound):
		p.errors.Add(1)
		return reply{status: statusAlone}
	case err != nil, obj.Version == 0: // zero: the load was private, or a write voided it
		return reply{status: statusAlone}
	case obj.Tier == coopcache.TierOrigin:
		rep.flags = flagLoaded
	}
	rep.value, rep.version, rep.expires = obj.Value, obj.Version, obj.Expires
	if p.cfg.Key != nil {
		rep.signature = ed25519.Sign(p.cfg.Key, rep.signed(q.key))
	}
	p.ledger.received(q, obj.Version)
	p.uploads.Add(1)
	return rep
}

func (p *Proxy) read(ctx context.Context, q *request) (coopcache.Object, error) {
	if p.cfg.Load != nil && q.flags&flagLoad != 0 {
		return p.cfg.Cache.Refresh(ctx, q.key, max(q.stale, p.ledger.floors.of(q.id)), p.cfg.Load)
	}
	obj, err := p.cfg.Cache.Get(ctx, q.key)
	if err == nil && obj.Version <= q.stale {
		err = coopcache.ErrNotFound
	}
	return obj, err
}

// answerFill stores through Refresh, so that a write which comes meanwhile voids the cache's own lease.
func (p *Proxy) answerFill(ctx context.Context, q *request) reply {
	version := q.version
	if q.flags&flagNoValue == 0 {
		var offered bool
		obj, err := p.cfg.Cache.Refresh(ctx, q.key, max(q.stale, p.ledger.floors.of(q.id)), func(context.Context, string) (coopcache.Object, error) {
			held, ok := p.ledger.lease(q.id)
			if offered = ok && held.version == q.version; !offered {
				return coopcache.Object{}, coopcache.ErrPrivate // an error would reach the cache's other callers
			}
			return coopcache.Object{Value: q.value, Expires: q.expires}, nil
		})
		switch {
		case err != nil:
			p.errors.Add(1) // the client may still keep its copy
		case offered:
			version = obj.Version
		default:
			version = 0
		}
		p.fills.Add(1)
	}
	if _, valid := p.ledger.end(q.id, q.version); !valid || version == 0 {
		return reply{status: statusMiss}
	}
	p.ledger.received(q, version)
	return reply{status: statusDone, item: item{version: version}}
}

func (p *Proxy) answerWrite(ctx context.Context, q *request) (reply, error) {
	old, _ := p.cfg.Cache.Get(ctx, q.key) // only for its version, which is zero on any error
	_, leased := p.ledger.lease(q.id)
	rep := reply{status: statusDone, item: item{version: p.ledger.write(q, old.Version), deadline: p.ledger.floors.deadline()}}
	if removes := q.op == opDelete || q.flags&flagNoValue != 0; removes || leased {
		err := p.cfg.Cache.Delete(ctx, q.key)
		// A load may have been stored, and handed out, between the first write and the delete.
		rep.version = p.ledger.write(q, rep.version)
		if removes || err != nil {
			return rep, err
		}
	}
	err := p.cfg.Cache.Put(ctx, q.key, coopcache.Object{Value: q.value, Expires: q.expires, Version: rep.version})
	if err == nil {
		p.ledger.list(q.id, q.from, rep.version)
	}
	return rep, err
}
