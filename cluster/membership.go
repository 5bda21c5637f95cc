package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// A Membership lists the members of an array. Package gossip has one, beside
// [Static] and [DNS].
type Membership interface {
	// Members returns the list, in any order. A member with no Addr is reached at
	// its ID. A node asks about ten times a second, never changes the result, and
	// keeps its last list after an error.
	Members(ctx context.Context) ([]coopcache.Member, error)
}

// A MembershipFunc is a function that is a [Membership].
type MembershipFunc func(ctx context.Context) ([]coopcache.Member, error)

// Members calls f.
func (f MembershipFunc) Members(ctx context.Context) ([]coopcache.Member, error) { return f(ctx) }

// Static is a list of members that does not change.
type Static []coopcache.Member

// Members returns s.
func (s Static) Members(context.Context) ([]coopcache.Member, error) { return s, nil }

// Addrs returns a list of members that are named by their addresses.
func Addrs(addrs ...string) Static {
	s := make(Static, len(addrs))
	for i, addr := range addrs {
		s[i] = coopcache.Member{ID: addr, Addr: addr}
	}
	return s
}

// A Resolver looks up a host's addresses, as a [net.Resolver] does.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// DNSConfig sets up a [DNS]. Name is required.
type DNSConfig struct {
	// Name is a host name and the peer port, such as "cache.default.svc:7000".
	Name string

	// Network is "ip4" or "ip6". The default is IPv4, or IPv6 if the name has nothing else.
	Network string

	// Interval is the time between lookups. The default is five seconds.
	Interval time.Duration

	// Resolver does the lookups. The default is [net.DefaultResolver].
	Resolver Resolver

	// Clock is the source of time. The default is the system's.
	Clock coopcache.Clock
}

// DNS lists one member for each address of a name, such as that of a Kubernetes
// headless service. A member's ID is its address and port.
type DNS struct {
	cfg  DNSConfig
	host string
	port uint16

	mu      sync.Mutex
	expires time.Time
	members []coopcache.Member
	err     error
}

const lookupTimeout = 5 * time.Second

// NewDNS checks cfg. The first lookup is made by Members.
func NewDNS(cfg DNSConfig) (*DNS, error) {
	host, portText, _ := net.SplitHostPort(cfg.Name)
	port, err := strconv.ParseUint(portText, 10, 16)
	switch {
	case err != nil || host == "" || port == 0:
		return nil, fmt.Errorf("%w: DNS name is %q; want host:port", coopcache.ErrConfig, cfg.Name)
	case !slices.Contains([]string{"", "ip4", "ip6"}, cfg.Network):
		return nil, fmt.Errorf("%w: DNS network is %q; want ip4, ip6 or nothing", coopcache.ErrConfig, cfg.Network)
	case cfg.Interval < 0:
		return nil, fmt.Errorf("%w: DNS interval is %v; want a positive time, or 0 for the default", coopcache.ErrConfig, cfg.Interval)
	}
	cfg.Interval = cmp.Or(cfg.Interval, 5*time.Second)
	cfg.Clock = loop.ClockOrSystem(cfg.Clock)
	if cfg.Resolver == nil {
		cfg.Resolver = net.DefaultResolver
	}
	return &DNS{cfg: cfg, host: host, port: uint16(port)}, nil
}

// Members returns the result of the last lookup, and makes another if that is too old.
func (d *DNS) Members(ctx context.Context) ([]coopcache.Member, error) {
	d.mu.Lock()
	members, err, fresh := d.members, d.err, d.cfg.Clock.Now().Before(d.expires)
	d.mu.Unlock()
	if fresh {
		return members, err
	}
	members, err = d.lookup(ctx)
	if ctx.Err() == nil {
		d.mu.Lock()
		d.members, d.err, d.expires = members, err, d.cfg.Clock.Now().Add(d.cfg.Interval)
		d.mu.Unlock()
	}
	return members, err
}

func (d *DNS) lookup(ctx context.Context) ([]coopcache.Member, error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	// Asked for both families at once, a resolver gives one alone when the other's query fails.
	ips, err := d.cfg.Resolver.LookupNetIP(ctx, cmp.Or(d.cfg.Network, "ip4"), d.host)
	if d.cfg.Network == "" && len(ips) == 0 && hasNone(err) {
		ips, err = d.cfg.Resolver.LookupNetIP(ctx, "ip6", d.host)
	}
	if err != nil {
		return nil, fmt.Errorf("looking up the members at %q: %w", d.host, err)
	}
	// A dual-stack member has an address of each family, and must be listed once.
	var v4, v6 []string
	for _, ip := range ips {
		if addr := netip.AddrPortFrom(ip.Unmap(), d.port); addr.Addr().Is4() {
			v4 = append(v4, addr.String())
		} else {
			v6 = append(v6, addr.String())
		}
	}
	if len(v4) == 0 {
		v4 = v6
	}
	slices.Sort(v4)
	return Addrs(slices.Compact(v4)...), nil
}

// hasNone reports whether a lookup that gave no address ended well: the name has none of that family.
func hasNone(err error) bool {
	failure, ok := errors.AsType[*net.DNSError](err)
	_, otherFamily := errors.AsType[*net.AddrError](err) // in a hosts file
	return err == nil || ok && failure.IsNotFound || otherFamily
}
