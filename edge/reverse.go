package edge

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/edge/internal/hop"
	"github.com/coopcache/coopcache/edge/internal/upstream"
)

func parseOrigin(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errors.New("want a URL such as http://127.0.0.1:8000")
	}
	if u.User != nil {
		return nil, errors.New("a user name or password in the URL would not be sent; leave it out")
	}
	return u, nil
}

// A reverseProxy is the cache in front of one origin.
type reverseProxy struct {
	origin     *url.URL
	originHost string
	name       string // in CDN-Loop, since Via would make some origins stop compressing
	upstream   *upstream.Transport
	cached     http.Handler
	logger     *slog.Logger

	errors   atomic.Int64
	warnedAt atomic.Int64 // in Unix seconds
}

type originStats struct {
	Errors int64 `json:"errors"` // requests that got no answer from the origin
}

func (n *Node) openReverse(origin *url.URL, originHost string) {
	reverse := &reverseProxy{
		logger: n.logger, origin: origin, originHost: originHost, name: "coopcache-" + strings.ToLower(rand.Text()[:10]),
		upstream: upstream.NewTransport(upstream.Options{}),
	}
	n.open.Add(reverse.upstream)
	relay := upstream.NewRelay(n.bySiblings(reverse), n.logger, func(r *httputil.ProxyRequest) {
		r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.User = "http", r.In.Host, nil
		r.Out.Header.Add("Cdn-Loop", reverse.name)
		for _, name := range forwardedFields {
			r.Out.Header[name] = r.In.Header[name]
		}
	})
	relay.ErrorHandler = reverse.originFailed
	watch(&n.service, "origin", func() originStats { return originStats{reverse.errors.Load()} })
	reverse.cached = n.cache.Handler(relay)
	n.handler, n.cacheURL = reverse, reverse.cacheURL
}

// originFailed logs once a second at most, since every miss fails while the origin is down.
func (p *reverseProxy) originFailed(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil {
		total := p.errors.Add(1)
		if now := time.Now().Unix(); p.warnedAt.Swap(now) != now {
			p.logger.Warn("the origin did not answer", "host", r.Host, "path", r.URL.Path, "error", err, "total", total)
		}
	}
	hop.Unreachable(w, err)
}

// RoundTrip sends a request to the origin. Until here it has had the URL that the cache and its siblings know.
func (p *reverseProxy) RoundTrip(r *http.Request) (*http.Response, error) {
	out := new(*r)
	out.URL = new(*r.URL)
	if (&httputil.ProxyRequest{Out: out}).SetURL(p.origin); r.URL.Path == "*" {
		out.URL.Path, out.URL.RawPath = "*", ""
	}
	out.Host = r.Host
	resp, err := p.upstream.RoundTrip(out)
	if err == nil {
		relocate(resp.Header, p.origin, r.URL, r.Host, p.originHost != "" || r.Host == p.origin.Host)
	}
	return resp, err
}

func (p *reverseProxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.Method == http.MethodConnect:
		w.Header().Set("Connection", "close")
		http.Error(w, "coopcache: this is not a forward proxy", http.StatusNotImplemented)
	case r.URL.Opaque != "" || r.URL.Path == "*" && r.Method != http.MethodOptions:
		// A Transport sends an opaque URL as it is, whatever the origin's path.
		http.Error(w, "coopcache: want a target that is a path or an http URL", http.StatusBadRequest)
	case len(p.origin.Path) > 1 && climbs(r.URL.Path):
		http.Error(w, `coopcache: want a path without ".."`, http.StatusBadRequest)
	case slices.ContainsFunc(r.Header["Cdn-Loop"], func(names string) bool { return strings.Contains(names, p.name) }):
		hop.Loop(w, "the origin leads back to this proxy")
	default:
		// The server made this request for this handler alone, so it need not be copied.
		r.Host = p.site(r.Host)
		r.URL.Scheme, r.URL.Host = "", ""
		setForwarded(r)
		if r = hop.Count(w, r, hop.Methods); r != nil {
			p.cached.ServeHTTP(w, r)
		}
	}
}

var forwardedFields = [...]string{"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"}

// setForwarded runs before the cache, which must choose a variant by what the origin will see.
func setForwarded(r *http.Request) {
	client, _, _ := net.SplitHostPort(r.RemoteAddr)
	values := []string{client, r.Host, "http"}
	for i, name := range forwardedFields {
		r.Header[name] = values[i : i+1 : i+1]
	}
}

// climbs reports whether a path could lead out of the one that it is joined to.
func climbs(path string) bool {
	return strings.Contains(path, "/../") || strings.HasSuffix(path, "/..")
}

// site returns the host to cache under and to ask the origin for. An IP address
// or localhost names this proxy and not a site, so it becomes the origin's own
// host, and the members of an array agree on the key whichever one is asked.
func (p *reverseProxy) site(host string) string {
	if p.originHost != "" {
		return p.originHost
	}
	name := (&url.URL{Host: host}).Hostname()
	if name == "" || strings.EqualFold(name, "localhost") || isIP(name) {
		return p.origin.Host
	}
	return host
}

func isIP(name string) bool {
	// A failed parse allocates, and most names are ruled out sooner.
	if last := name[len(name)-1]; (last < '0' || last > '9') && !strings.Contains(name, ":") {
		return false
	}
	_, err := netip.ParseAddr(name)
	return err == nil
}

// cacheURL turns a URL or a path, as a client knows it, into the URL that the cache knows.
func (p *reverseProxy) cacheURL(text string) (string, error) {
	u, err := url.Parse(text)
	if err != nil || u.Host == "" && !strings.HasPrefix(text, "/") {
		return "", fmt.Errorf("%q is neither a whole URL nor a path that starts with /", text)
	}
	u.Scheme, u.Host = "http", p.site(u.Host)
	return u.String(), nil
}
