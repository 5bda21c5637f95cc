package main

import (
	"flag"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache/cmd/coopcache/internal/forward"
)

// forwardFlags make a forward proxy, and open its guards.
type forwardFlags struct {
	enabled bool
	guards  forward.Config
}

func (f *forwardFlags) register(flags *flag.FlagSet) {
	flags.BoolVar(&f.enabled, "forward", false, "be a forward proxy, for browsers and curl -x")
	flags.Func("allow-from", "`networks` whose clients may use the forward proxy, beside loopback", addNetworks(&f.guards.Clients))
	flags.Func("allow-to", "loopback or link-local `networks` that the forward proxy may reach", addNetworks(&f.guards.Allow))
	flags.Func("deny-to", "other `networks` that the forward proxy may not reach", addNetworks(&f.guards.Deny))
	flags.Func("connect-ports", "`ports` that CONNECT may go to, between commas (default 443)", func(text string) error {
		for item := range strings.SplitSeq(text, ",") {
			port, err := strconv.ParseUint(strings.TrimSpace(item), 10, 16)
			if err != nil || port == 0 {
				return fmt.Errorf("%q is not a port; want 1 to 65535", item)
			}
			f.guards.ConnectPorts = append(f.guards.ConnectPorts, uint16(port))
		}
		return nil
	})
}

func (f *forwardFlags) check(flags *flag.FlagSet) error {
	if f.enabled {
		return needs(flags, "-origin", "origin-host")
	}
	return needs(flags, "-forward", "allow-from", "allow-to", "deny-to", "connect-ports")
}

// addNetworks reads a flag of addresses and networks between commas.
func addNetworks(list *[]netip.Prefix) func(string) error {
	return func(text string) error {
		for item := range strings.SplitSeq(text, ",") {
			item = strings.TrimSpace(item)
			network, _ := netip.ParsePrefix(item)
			if addr, err := netip.ParseAddr(item); err == nil {
				network = netip.PrefixFrom(addr, addr.BitLen())
			}
			if !network.IsValid() || network.Addr().Is4In6() {
				return fmt.Errorf("%q is not a network; want one such as 10.0.0.0/8, 10.1.2.3 or fd00::/8", item)
			}
			*list = append(*list, network)
		}
		return nil
	}
}

func (p *proxy) openForward(guards forward.Config) {
	guard := forward.New(guards)
	watch(p.readout, "forward", guard.Stats)
	origins := newUpstream(guard.DialContext)
	p.open.add(origins)
	relay := p.newRelay(origins, func(r *httputil.ProxyRequest) { guard.AddVia(r.Out.Header, r.In.ProtoMajor, r.In.ProtoMinor) })
	relay.ModifyResponse = func(resp *http.Response) error {
		guard.AddVia(resp.Header, resp.ProtoMajor, resp.ProtoMinor)
		return nil
	}
	// Some site on the web is always down, which is no news to the operator.
	relay.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, err error) { forward.WriteError(w, err) }
	p.handler = guard.Handler(p.cache.Handler(relay))
	p.cacheURL = func(text string) (string, error) { return text, nil }
}
