package forward

import (
	"context"
	"net"
	"net/netip"
	"syscall"
)

// A refusal is an address that the proxy may not connect to.
type refusal string

func (r refusal) Error() string {
	return "the destination " + string(r) + " is not allowed (see -allow-to and -deny-to)"
}

var (
	// local is what reaches this machine or its link, beyond what netip has a test for.
	local = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),
		netip.MustParsePrefix("fd00:ec2::254/128"), // EC2's metadata service, which over IPv4 is link-local
	}

	// carriers are the IPv6 networks that lead to the IPv4 address after their prefix.
	carriers = []netip.Prefix{
		netip.MustParsePrefix("::/96"),           // IPv4-compatible
		netip.MustParsePrefix("::ffff:0:0:0/96"), // SIIT
		netip.MustParsePrefix("64:ff9b::/96"),    // NAT64
		netip.MustParsePrefix("2002::/16"),       // 6to4
	}
)

// DialContext connects to an allowed destination.
func (p *Proxy) DialContext(ctx context.Context, network, addr string) (net.Conn, error) {
	return p.cfg.Dial(p.dialer, ctx, network, addr)
}

// control sees each address just before the socket connects to it. So it does not
// matter how a client spelled the host, nor what its name resolved to a moment ago.
func (p *Proxy) control(_, address string, _ syscall.RawConn) error {
	if to, err := netip.ParseAddrPort(address); err == nil && p.reaches(destination(to.Addr())) {
		return nil
	}
	p.refusedDestinations.Add(1)
	return refusal(address)
}

// destination returns where a connection to addr ends up.
func destination(addr netip.Addr) netip.Addr {
	addr = addr.Unmap().WithZone("")
	for _, carrier := range carriers {
		if carrier.Contains(addr) && !addr.IsLoopback() && !addr.IsUnspecified() {
			return netip.AddrFrom4([4]byte(addr.AsSlice()[carrier.Bits()/8:]))
		}
	}
	return addr
}

func (p *Proxy) reaches(addr netip.Addr) bool {
	if allow, deny := longestMatch(p.cfg.Allow, addr), longestMatch(p.cfg.Deny, addr); max(allow, deny) >= 0 {
		return allow > deny
	}
	return addr.IsGlobalUnicast() && longestMatch(local, addr) < 0
}

// longestMatch returns the length of the longest prefix that holds addr, or -1.
func longestMatch(prefixes []netip.Prefix, addr netip.Addr) int {
	bits := -1
	for _, p := range prefixes {
		if p.Contains(addr) {
			bits = max(bits, p.Bits())
		}
	}
	return bits
}
