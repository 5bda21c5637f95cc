package main

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"sync"
	"time"
)

// originHeaderTimeout is how long an origin may take to start its answer.
const originHeaderTimeout = 5 * time.Minute

// An upstream is the connections to origins.
type upstream struct{ *http.Transport }

func newUpstream(dial func(ctx context.Context, network, addr string) (net.Conn, error)) upstream {
	return upstream{&http.Transport{
		DialContext:            dial,
		TLSHandshakeTimeout:    10 * time.Second,
		ResponseHeaderTimeout:  originHeaderTimeout,
		ExpectContinueTimeout:  time.Second,
		IdleConnTimeout:        90 * time.Second,
		MaxIdleConns:           1024,
		MaxIdleConnsPerHost:    256,
		MaxResponseHeaderBytes: 1 << 20,
		ForceAttemptHTTP2:      true,
		DisableCompression:     true, // the client's Accept-Encoding is the one that counts
	}}
}

func (u upstream) Close() error {
	u.CloseIdleConnections()
	return nil
}

// newRelay returns what passes a miss on, by way of any siblings.
func (p *proxy) newRelay(origins http.RoundTripper, rewrite func(*httputil.ProxyRequest)) *httputil.ReverseProxy {
	if p.siblings != nil {
		origins = p.siblings.Transport(origins)
	}
	return &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			// ReverseProxy drops query parameters that it cannot parse, but the cache key has them all.
			r.Out.URL.RawQuery = r.In.URL.RawQuery
			rewrite(r)
		},
		Transport:  origins,
		BufferPool: new(copyBuffers),
		ErrorLog:   slog.NewLogLogger(p.logger.Handler(), slog.LevelWarn),
	}
}

// withoutSniffing keeps net/http from guessing a Content-Type that the origin did
// not send, which could make a page of someone's upload.
func withoutSniffing(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Content-Type"] = nil
		next.ServeHTTP(w, r)
	})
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
