package p2p

import (
	"context"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
)

// The bounds of one search, whatever its peers say.
const (
	maxAsks  = 4  // of the keeper
	maxChain = 5  // delegates in a row, of which all but the last are busy
	maxGets  = 12 // delegates in all
)

// A search is one client's attempt to get an object without loading it.
type search struct {
	*Client
	q     request // its notices are the failures that the keeper has yet to hear of
	gets  int
	polls int
	alone bool // a peer has said to load, or has kept the client waiting too long

	keeper string // the last that answered
	lease  item   // the version and deadline of a load
	leased bool   // the keeper granted them, and waits for the fill
}

// found is the result of a search or a load.
type found struct {
	item
	tier   coopcache.Tier
	keeper string // that lists this client as a delegate
}

func (c *Client) newSearch(key string, id dht.ID, stale uint64, f flags) *search {
	return &search{Client: c, q: request{flags: f, from: c.from, key: key, id: id, stale: max(stale, c.floors.of(id))}}
}

// run tries a hint, and then does as the keeper says.
func (s *search) run(ctx context.Context) (found, bool) {
	defer s.report()
	// Just after a write, a hint is likely to lead to the old object.
	if addr, ok := s.locator.hint(s.q.id); ok && s.q.stale == 0 && addr != s.addr {
		if got, ok := s.follow(ctx, addr, 0, 0); ok {
			s.counts.hintHits.Add(1)
			return got, true
		}
		s.counts.staleHints.Add(1)
	}
	for range maxAsks {
		if s.alone || ctx.Err() != nil {
			break
		}
		if got, ok := s.ask(ctx); ok {
			return got, true
		}
	}
	return found{}, false
}

// ask is one round with the keeper. It sets s.alone if there should be no other.
func (s *search) ask(ctx context.Context) (found, bool) {
	s.q.op = opAsk
	addr, rep, err := s.callKeeper(ctx, &s.q)
	if err != nil {
		s.alone = true
		return found{}, false
	}
	s.cfg.OnCall(Call{Key: s.q.key, Addr: addr, Keeper: true, Hit: rep.status == statusHit})
	s.keeper, s.q.notices = addr, nil
	switch rep.status {
	case statusHit:
		return s.takeFromKeeper(rep)
	case statusRefer:
		s.q.flags |= flagDirect
		return s.tryDelegates(ctx, rep)
	case statusHeld:
		return s.tryDelegates(ctx, rep)
	case statusLease:
		s.lease, s.leased = rep.item, s.q.flags&flagLoad != 0 && rep.version > 0
	}
	s.alone = true
	return found{}, false
}

func (s *search) takeFromKeeper(rep reply) (found, bool) {
	switch {
	case !s.genuine(rep.item, s.keeper):
		s.alone = true
	case !s.usable(rep.item):
		s.q.stale = max(s.q.stale, rep.version) // so that the keeper's copy is replaced too
		s.alone = rep.flags&flagLoaded != 0     // another load by the proxy would do no better
	default:
		tier := coopcache.TierPeer
		if s.cfg.Scheme.HasProxy() {
			tier = TierProxy
		}
		s.counts.keeperHits.Add(1)
		return found{rep.item, rep.tier(tier), s.listedAt(s.keeper)}, true
	}
	return found{}, false
}

func (s *search) tryDelegates(ctx context.Context, referral reply) (found, bool) {
	for _, addr := range referral.addrs {
		got, ok := s.follow(ctx, addr, s.q.flags&flagLoad, referral.version)
		if ok {
			s.counts.delegateHits.Add(1)
			if got.keeper = s.listedAt(s.keeper); got.keeper != "" {
				s.q.notices = append(s.q.notices, notice{noticeHas, s.q.id, s.from, got.version})
			}
			return got, true
		}
		if s.alone || ctx.Err() != nil {
			break
		}
		s.counts.staleDelegates.Add(1)
	}
	return found{}, false
}

// follow asks a delegate, and then any that a busy one refers to.
func (s *search) follow(ctx context.Context, addr string, f flags, lease uint64) (found, bool) {
	for range maxChain {
		if s.gets++; s.gets > maxGets {
			break
		}
		rep, err := s.get(ctx, addr, f)
		switch {
		case ctx.Err() != nil:
		case err != nil && isDown(err):
			s.failed(notice{noticeDead, s.q.id, addr, lease})
		case rep.status == statusRefer && len(rep.addrs) > 0:
			addr, f = rep.addrs[0], s.q.flags&flagLoad
			continue
		case rep.status == statusAlone, rep.status == statusPending:
			s.alone = true
		case rep.status == statusHit && s.genuine(rep.item, addr) && s.usable(rep.item):
			return found{item: rep.item, tier: rep.tier(coopcache.TierPeer)}, true
		default:
			s.failed(notice{noticeGone, s.q.id, addr, lease})
		}
		break
	}
	return found{}, false
}

// get asks one delegate, again and again while it is loading and MaxWait lasts.
func (s *search) get(ctx context.Context, addr string, f flags) (reply, error) {
	if addr == s.addr {
		return reply{status: statusMiss}, nil
	}
	if s.absent.has(addr) {
		return reply{}, errAbsent
	}
	q := request{op: opGet, flags: f, from: s.from, key: s.q.key, stale: s.q.stale}
	for {
		rep, err := s.call(ctx, addr, &q)
		// Polls are counted, not timed, so a peer gains nothing by answering at once.
		if s.polls++; rep.status != statusPending || s.polls >= int(s.cfg.MaxWait/s.pollTime()) {
			s.cfg.OnCall(Call{Key: q.key, Addr: addr, Hit: rep.status == statusHit})
			return rep, err
		}
	}
}

func (r reply) tier(otherwise coopcache.Tier) coopcache.Tier {
	if r.flags&flagLoaded != 0 {
		return coopcache.TierOrigin
	}
	return otherwise
}

// genuine checks the signature, if the client wants one.
func (s *search) genuine(it item, sender string) bool {
	if len(s.cfg.ProxyKeys) == 0 || it.signedBy(s.cfg.ProxyKeys, s.q.key) {
		return true
	}
	s.counts.forged.Add(1)
	s.absent.add(sender)
	s.warnForged.Do(func() {
		s.cfg.Logger.Warn("p2p: refused an object that no key of ProxyKeys has signed; later ones are only counted", "sender", sender)
	})
	return false
}

// usable does not take the sender's word that an item is alive and new enough.
func (s *search) usable(it item) bool {
	return it.version > s.q.stale && it.version <= maxVersion && s.cfg.Clock.Now().Before(it.end()) && s.floors.admits(s.q.id, it)
}

func (s *search) failed(n notice) {
	forget(s.hints, n)
	if !slices.Contains(s.q.notices, n) {
		s.q.notices = append(s.q.notices, n)
	}
}

// report queues what the keeper has not yet been told.
func (s *search) report() {
	if s.keeper != "" {
		s.outbox.add(s.keeper, s.q.notices...)
	}
	s.q.notices = nil
}

// listedAt returns keeper if that lists this client among an object's delegates.
// A home that stores objects does not list itself, or hints would bring back to
// it the requests that they are meant to take away.
func (c *Client) listedAt(keeper string) string {
	if c.from == "" || !c.cfg.Scheme.listsDelegates() || keeper == c.addr && c.cfg.Scheme.storesObjects() {
		return ""
	}
	return keeper
}

// beginLoad dates a load that no keeper has granted.
func (s *search) beginLoad() {
	if !s.leased {
		s.lease = item{version: s.floors.nextAfterStale(s.q.id, s.q.stale), deadline: s.floors.deadline()}
	}
}

// fill hands a loaded object to the keeper. It reports false if a write has voided the lease.
func (s *search) fill(ctx context.Context, obj coopcache.Object) (found, bool) {
	got := found{item: item{value: obj.Value, version: s.lease.version, expires: obj.Expires, deadline: s.lease.deadline}, tier: coopcache.TierOrigin}
	if !s.leased {
		return got, true
	}
	q := request{op: opFill, from: s.from, key: s.q.key, id: s.q.id, stale: s.q.stale, item: got.item}
	if !s.cfg.Scheme.storesObjects() || s.keeper != s.addr && !s.mayUpload(q.key, q.value) {
		q.flags, q.value = flagNoValue, nil
	}
	rep, err := s.call(ctx, s.keeper, &q)
	if err != nil {
		return got, true // the origin has answered, so a sick keeper fails nobody
	}
	s.leased = false
	got.version, got.keeper = rep.version, s.listedAt(s.keeper)
	return got, rep.status == statusDone
}

// giveUpLease spares the next asker a call to find out that this client is not loading.
func (s *search) giveUpLease() {
	if s.leased {
		s.outbox.add(s.keeper, notice{noticeGone, s.q.id, s.from, s.lease.version})
	}
}
