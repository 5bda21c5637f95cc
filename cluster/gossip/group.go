package gossip

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	maxJoins     = 8  // addresses tried in one round
	twinPatience = 30 // rounds for which another run of this ID may be one that has died
)

// A Group is this process's part in the gossip of an array. It is safe for concurrent use.
type Group struct {
	cfg    Config
	addr   string
	list   *memberlist.Memberlist
	roster *roster
	loops  *loop.Group
	began  time.Time
	watch  watch

	closeOnce sync.Once
	closed    atomic.Bool

	joins, joinErrors atomic.Int64
	alone             bool // the log has been told that no seed answers
	twinRounds        int
}

// Stats counts what a [Group] has done since it was made, and its members now.
type Stats struct {
	Members     int64 `json:"members" metric:"gauge"`      // up or down
	MembersDown int64 `json:"members_down" metric:"gauge"` // those that are down
	Joins       int64 `json:"joins"`                       // exchanges with a seed, or with a member that was out of touch
	JoinErrors  int64 `json:"join_errors"`                 // tries at one that failed
}

// New starts to gossip, and returns once it has tried the seeds. If none answers
// that is logged, and the group goes on trying. A member that is alone first waits
// up to a ProbeInterval to be found, unless it has no seeds and its port is 0.
func New(cfg Config) (*Group, error) { return start(cfg, nil) }

// start lets a test put faults between memberlist and its sockets.
func start(cfg Config, wrap func(memberlist.Transport) memberlist.Transport) (*Group, error) {
	cfg, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	m, err := cfg.memberlistConfig()
	if err != nil {
		return nil, err
	}
	if wrap != nil {
		m.Transport = wrap(m.Transport)
	}
	cfg.Self.Down = false
	g := &Group{cfg: cfg, roster: newRoster(run{member: cfg.Self, started: uint64(time.Now().UnixNano())}, cfg.DownTime)}
	m.Name, m.Delegate, m.Events = cfg.Self.ID+"/"+rand.Text()[:10], g.roster, g.roster
	g.roster.kin = newKin(g.roster.hasElder)
	m.Alive, m.Merge = g.roster.kin, g.roster.kin
	g.addr = net.JoinHostPort(m.AdvertiseAddr, fmt.Sprint(m.AdvertisePort))
	if g.list, err = memberlist.Create(m); err != nil {
		return nil, errors.Join(fmt.Errorf("gossip: %w", err), m.Transport.Shutdown())
	}
	g.began, g.watch.busy = time.Now(), map[string]bool{}
	g.rejoin(context.Background())
	g.loops = loop.NewGroup(coopcache.SystemClock{})
	g.loops.OnSignal(g.roster.kin.changed, g.showTokens)
	g.loops.Go(g.answerKnocks)
	g.loops.Every(2*cfg.ProbeInterval, g.rejoin)
	g.loops.Every(cfg.ProbeInterval/looksPerProbe, g.look)
	if _, port, _ := net.SplitHostPort(cfg.Addr); port != "0" || len(cfg.SeedAddrs) > 0 {
		g.awaitCompany()
	}
	return g, nil
}

// Addr returns the address at which the others gossip with this group, for their SeedAddrs.
func (g *Group) Addr() string { return g.addr }

// Members returns the members, up and down, sorted by ID.
func (g *Group) Members(context.Context) ([]coopcache.Member, error) {
	if g.closed.Load() {
		return nil, coopcache.ErrClosed
	}
	members, _ := g.roster.members()
	return members, nil
}

// Stats returns the counts so far.
func (g *Group) Stats() Stats {
	members, down := g.roster.members()
	return Stats{int64(len(members)), int64(len(down)), g.joins.Load(), g.joinErrors.Load()}
}

// Forget takes a dead member out of every member's list, as if it had called
// [Group.Leave]. A later run under its ID is listed again. Call it through
// cluster.Node's Forget, which first makes sure that the member does not answer.
func (g *Group) Forget(id string) {
	if id == "" || id == g.cfg.Self.ID {
		return
	}
	for _, addr := range g.roster.forget(id) { // the rest hear of it from these
		g.try(addr, func() bool { return true })
	}
}

// showTokens tells the others of this group's new tokens.
func (g *Group) showTokens(context.Context) (more bool) {
	if !g.closed.Load() {
		_ = g.list.UpdateNode(time.Nanosecond) // it only gives up waiting
	}
	if addr := g.roster.kin.takeRelation(); addr != "" {
		_ = g.join(addr) // or the next exchange with any member will do
	}
	return false
}

func (g *Group) answerKnocks(ctx context.Context) {
	for {
		select {
		case k := <-g.roster.knocks:
			g.try(k.from, func() bool { return g.opensTo(k) })
		case <-ctx.Done():
			return
		}
	}
}

// rejoin contacts the seeds and the down members that are not in touch. Left to
// itself, memberlist forgets the other side of a partition.
func (g *Group) rejoin(ctx context.Context) {
	seeds, err := g.resolveSeeds(ctx)
	g.watch.setSeeds(seeds)
	addrs := append(g.seekAbsent(), seeds...)
	slices.Sort(addrs)
	addrs = slices.DeleteFunc(slices.Compact(addrs), g.roster.isLive)
	mathrand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })

	errs := make([]error, min(len(addrs), maxJoins))
	var wg sync.WaitGroup
	for i := range errs {
		wg.Go(func() { errs[i] = g.join(addrs[i]) })
	}
	wg.Wait()
	if !g.closed.Load() {
		g.report(errors.Join(append(errs, err)...))
	}
}

func (g *Group) join(addr string) error {
	if g.closed.Load() {
		return coopcache.ErrClosed
	}
	_, err := g.list.Join([]string{addr})
	if err != nil {
		g.joinErrors.Add(1)
	} else {
		g.joins.Add(1)
	}
	return err
}

func (g *Group) report(err error) {
	alone := err != nil && g.list.NumMembers() == 1
	if alone && !g.alone {
		g.cfg.Logger.Warn("gossip reaches no other member, and will keep trying; check the seeds, the name and the secret", "error", err)
	}
	g.alone = alone
	if twin := g.roster.twin(); twin == "" {
		g.twinRounds = 0
	} else if g.twinRounds++; g.twinRounds == twinPatience {
		g.cfg.Logger.Error("another running member has this ID; IDs must differ", "id", g.cfg.Self.ID, "gossip", twin)
	}
}

func (g *Group) resolveSeeds(ctx context.Context) (addrs []string, errs error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	for _, seed := range g.cfg.SeedAddrs {
		host, port, _ := net.SplitHostPort(seed)
		ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		errs = errors.Join(errs, err)
		for _, ip := range ips {
			addrs = append(addrs, net.JoinHostPort(ip.Unmap().String(), port))
		}
	}
	return addrs, errs
}

// Close stops a member that may come back: the others list it as down.
func (g *Group) Close() error { return g.stop(context.Background(), false) }

// Leave is Close for good: the others remove the member, and divide its keys.
// Those that the news does not reach remove it after Config.DownTime.
// It waits to be heard until the deadline of ctx, and at most three probe intervals.
func (g *Group) Leave(ctx context.Context) error { return g.stop(ctx, true) }

func (g *Group) stop(ctx context.Context, remove bool) (err error) {
	g.closeOnce.Do(func() {
		g.closed.Store(true)
		// Each of these fails only by timing out, and then the others find out by probing.
		if remove {
			g.roster.markRemoved()
			_ = g.list.UpdateNode(patience(ctx, 2*g.cfg.ProbeInterval))
		}
		_ = g.list.Leave(patience(ctx, g.cfg.ProbeInterval))
		err = g.list.Shutdown() // first, since nothing else ends a Join
		g.loops.Stop()
	})
	return err
}

// patience cuts limit to what ctx has left. To memberlist, zero would mean for ever.
func patience(ctx context.Context, limit time.Duration) time.Duration {
	if ctx.Err() != nil {
		return time.Nanosecond
	}
	if deadline, ok := ctx.Deadline(); ok {
		return max(time.Nanosecond, min(limit, time.Until(deadline)))
	}
	return limit
}
