package edge

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

var forwardedFields = [...]string{"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"}

func (t *table) trusts(addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	return slices.ContainsFunc(t.trusted, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// believe makes r the request that its first client made, as far as trusted proxies tell.
// It returns that request's scheme, and the X-Forwarded-For to pass on.
func (t *table) believe(r *http.Request) (scheme, chain string) {
	scheme = "http"
	if r.TLS != nil {
		scheme = "https"
	}
	peer, _, _ := net.SplitHostPort(r.RemoteAddr)
	if len(t.trusted) == 0 {
		return scheme, peer
	}
	if addr, _ := netip.ParseAddr(peer); !t.trusts(addr) {
		// An origin that is used to a terminator believes these too: -Port, -Prefix, -Ssl.
		for name := range r.Header {
			if strings.HasPrefix(name, "X-Forwarded-") {
				delete(r.Header, name)
			}
		}
		return scheme, peer
	}
	// A client may have added to these two. But both count in the key, so a lie reaches only the liar.
	switch said := firstMember(r.Header["X-Forwarded-Proto"]); strings.ToLower(said) {
	case "https", "wss":
		scheme = "https"
	case "http", "ws":
		scheme = "http"
	}
	if host := firstMember(r.Header["X-Forwarded-Host"]); host != "" && httpguts.ValidHostHeader(host) {
		r.Host = host
	}
	chain = strings.Join(r.Header["X-Forwarded-For"], ", ")
	if chain == "" {
		return scheme, peer
	}
	if client := t.clientIn(chain); client.IsValid() {
		r.RemoteAddr = netip.AddrPortFrom(client, 0).String()
	}
	return scheme, chain + ", " + peer
}

func firstMember(lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	first, _, _ := strings.Cut(lines[0], ",")
	return strings.TrimSpace(first)
}

// clientIn returns the last address that is not a trusted proxy's. All before it is that client's own word.
func (t *table) clientIn(chain string) (client netip.Addr) {
	for chain != "" {
		comma := strings.LastIndexByte(chain, ',')
		text := strings.TrimSpace(chain[comma+1:])
		addr, err := netip.ParseAddr(text)
		if err != nil {
			withPort, err := netip.ParseAddrPort(text)
			if addr = withPort.Addr(); err != nil {
				break
			}
		}
		if client, chain = addr.WithZone(""), chain[:max(comma, 0)]; !t.trusts(addr) {
			break
		}
	}
	return client
}
