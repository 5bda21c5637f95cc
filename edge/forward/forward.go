package forward

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/edge/internal/hop"
)

const (
	dialTimeout = 10 * time.Second
	methods     = hop.Methods + ", CONNECT"
)

// Config sets up a [Proxy]. The zero value is the safe default.
type Config struct {
	// Clients may use the proxy, beside those on loopback.
	Clients []netip.Prefix

	// ConnectPorts are where CONNECT may go. The default is 443.
	ConnectPorts []uint16

	// Allow holds destinations that would be refused as local. Deny holds more
	// to refuse. Where both match, the longer prefix decides, and Deny a tie.
	Allow, Deny []netip.Prefix

	// Dial connects by means of dialer. The default is [net.Dialer.DialContext].
	Dial func(dialer *net.Dialer, ctx context.Context, network, addr string) (net.Conn, error)
}

// Stats counts what a [Proxy] has done.
type Stats struct {
	Tunnels             int64 `json:"tunnels"`
	RefusedClients      int64 `json:"refused_clients"`
	RefusedDestinations int64 `json:"refused_destinations"` // addresses, and ports of CONNECT
	Loops               int64 `json:"loops"`
}

// A Proxy guards the requests of a forward proxy.
type Proxy struct {
	cfg    Config
	dialer *net.Dialer
	name   string // in Via; random, so that no two proxies take each other for a loop

	tunnels, refusedClients, refusedDestinations, loops atomic.Int64
}

// New returns a proxy.
func New(cfg Config) *Proxy {
	if len(cfg.ConnectPorts) == 0 {
		cfg.ConnectPorts = []uint16{443}
	}
	if cfg.Dial == nil {
		cfg.Dial = (*net.Dialer).DialContext
	}
	p := &Proxy{cfg: cfg, name: "coopcache-" + strings.ToLower(rand.Text()[:10])}
	p.dialer = &net.Dialer{Timeout: dialTimeout, Control: p.control}
	return p
}

// Handler serves CONNECT, and passes the other requests that it admits to next.
// Next must connect by [Proxy.DialContext], and call [Proxy.AddVia] on what it sends.
func (p *Proxy) Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !p.admits(r.RemoteAddr):
			p.refusedClients.Add(1)
			w.Header().Set("Connection", "close")
			hop.Fail(w, http.StatusForbidden, "http_request_denied", "this client may not use the proxy (see -allow-from)")
		case slices.ContainsFunc(r.Header["Via"], func(via string) bool { return strings.Contains(via, p.name) }):
			p.loops.Add(1)
			hop.Loop(w, "the request has been through this proxy already")
		case r.Method == http.MethodConnect:
			p.connect(w, r)
		case r.Method == http.MethodOptions && r.RequestURI == "*":
			w.Header().Set("Allow", methods)
		case r.URL.Scheme != "http" && r.URL.Scheme != "https" || r.URL.Hostname() == "":
			hop.Fail(w, http.StatusBadRequest, "http_request_error", "this is a forward proxy; want a whole http URL in the request line")
		default:
			if r = hop.Count(w, r, methods); r != nil {
				next.ServeHTTP(w, r)
			}
		}
	})
}

func (p *Proxy) admits(remote string) bool {
	client, err := netip.ParseAddrPort(remote)
	addr := client.Addr().Unmap().WithZone("")
	return err == nil && (addr.IsLoopback() || longestMatch(p.cfg.Clients, addr) >= 0)
}

// AddVia names this proxy in the header of a message that came by that version of HTTP.
func (p *Proxy) AddVia(h http.Header, major, minor int) {
	h.Add("Via", fmt.Sprintf("%d.%d %s", major, minor, p.name))
}

// WriteError tells a client why there is no answer from where it asked for.
func WriteError(w http.ResponseWriter, err error) {
	if refusal, ok := errors.AsType[refusal](err); ok {
		hop.Fail(w, http.StatusForbidden, "destination_ip_prohibited", refusal.Error())
		return
	}
	hop.Unreachable(w, err)
}

// Stats returns the counts so far.
func (p *Proxy) Stats() Stats {
	return Stats{p.tunnels.Load(), p.refusedClients.Load(), p.refusedDestinations.Load(), p.loops.Load()}
}
