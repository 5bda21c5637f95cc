package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

// originHeaderTimeout is how long an origin may take to start its answer.
const originHeaderTimeout = 5 * time.Minute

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
	upstream   *http.Transport
	cached     http.Handler
}

func newReverseProxy(origin *url.URL, originHost string, cache *httpcache.Cache, logger *slog.Logger) *reverseProxy {
	p := &reverseProxy{origin: origin, originHost: originHost, upstream: newUpstream()}
	p.cached = cache.Handler(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			// ReverseProxy drops query parameters that it cannot parse, but the cache key has them all.
			r.Out.URL.RawQuery = r.In.URL.RawQuery
			r.SetURL(origin)
			r.SetXForwarded()
			r.Out.Host = r.In.Host
		},
		Transport:    p.upstream,
		BufferPool:   new(copyBuffers),
		ErrorLog:     slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
		ErrorHandler: originFailed(logger),
	})
	return p
}

func newUpstream() *http.Transport {
	return &http.Transport{
		DialContext:           (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSHandshakeTimeout:   10 * time.Second,
		ResponseHeaderTimeout: originHeaderTimeout,
		ExpectContinueTimeout: time.Second,
		IdleConnTimeout:       90 * time.Second,
		MaxIdleConns:          1024,
		MaxIdleConnsPerHost:   256,
		ForceAttemptHTTP2:     true,
		DisableCompression:    true, // the client's Accept-Encoding is the one that counts
	}
}

// copyBuffers spares ReverseProxy a new buffer for each response.
type copyBuffers struct{ pool sync.Pool }

type copyBuffer [32 << 10]byte

func (c *copyBuffers) Get() []byte {
	if b, ok := c.pool.Get().(*copyBuffer); ok {
		return b[:]
	}
	return new(copyBuffer)[:]
}

func (c *copyBuffers) Put(b []byte) { c.pool.Put((*copyBuffer)(b)) }

func originFailed(logger *slog.Logger) func(http.ResponseWriter, *http.Request, error) {
	return func(w http.ResponseWriter, r *http.Request, err error) {
		status := http.StatusBadGateway
		if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
			status = http.StatusGatewayTimeout
		}
		if r.Context().Err() == nil {
			logger.Warn("the origin did not answer", "host", r.Host, "path", r.URL.Path, "error", err)
		}
		http.Error(w, "coopcache: the origin did not answer", status)
	}
}

func (p *reverseProxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// The server made this request for this handler alone, so it need not be copied.
	r.Host = p.site(r.Host)
	r.URL.Scheme, r.URL.Host = "", ""
	p.cached.ServeHTTP(w, r)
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

func (p *reverseProxy) Close() error {
	p.upstream.CloseIdleConnections()
	return nil
}
