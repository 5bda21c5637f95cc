package edge

import (
	"net/http"
	"net/http/httputil"
	"net/netip"

	"github.com/coopcache/coopcache/edge/forward"
	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/internal/upstream"
)

// Forward makes a node a forward proxy, for browsers and curl -x, and opens its guards.
type Forward struct {
	Enabled bool `key:"enabled"`

	// AllowFrom holds the clients that may use the proxy, beside those on loopback.
	AllowFrom []netip.Prefix `key:"allow_from"`

	// AllowTo holds loopback or link-local destinations that the proxy may reach,
	// and DenyTo others that it may not. The longer prefix decides.
	AllowTo []netip.Prefix `key:"allow_to"`
	DenyTo  []netip.Prefix `key:"deny_to"`

	// ConnectPorts are where CONNECT may go. The default is 443.
	ConnectPorts []uint16 `key:"connect_ports"`
}

// forwardSite is the name under which all of a forward proxy's traffic is counted.
const forwardSite = "forward"

func (f Forward) check() error {
	if f.Enabled {
		return nil
	}
	return setting.Needs("forward", f, "`forward.enabled`")
}

func (n *Node) openForward(cfg Forward) {
	guard := forward.New(forward.Config{Clients: cfg.AllowFrom, Allow: cfg.AllowTo, Deny: cfg.DenyTo, ConnectPorts: cfg.ConnectPorts})
	watch(&n.service, "forward", guard.Stats)
	hooks := &n.opened.Hooks
	origins := upstream.NewTransport(upstream.Options{Dial: guard.DialContext})
	n.open.Add(origins)
	relay := upstream.NewRelay(n.bySiblings(origins), n.logger, func(r *httputil.ProxyRequest) {
		guard.AddVia(r.Out.Header, r.In.ProtoMajor, r.In.ProtoMinor)
		if hooks.Request != nil {
			hooks.Request(r.Out)
		}
	})
	relay.ModifyResponse = func(resp *http.Response) error {
		guard.AddVia(resp.Header, resp.ProtoMajor, resp.ProtoMinor)
		if hooks.Response != nil {
			return hooks.Response(resp)
		}
		return nil
	}
	// Some site on the web is always down, which is no news to the operator.
	relay.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, err error) { forward.WriteError(w, err) }
	guarded, only := guard.Handler(n.cache.Handler(relay)), n.live.table.Load().byName[forwardSite]
	n.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { newExchange(w, r, only, hooks).serve(guarded) })
}
