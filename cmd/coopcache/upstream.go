package main

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"sync"
	"time"
)

// originTimeout is how long an origin may pause in taking a request, and then take to start its answer.
const originTimeout = 5 * time.Minute

// An upstream is the connections to origins.
type upstream struct{ *http.Transport }

func newUpstream(dial func(ctx context.Context, network, addr string) (net.Conn, error)) upstream {
	return upstream{&http.Transport{
		DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := dial(ctx, network, addr)
			if err != nil {
				return nil, err
			}
			return originConn{conn}, nil
		},
		TLSHandshakeTimeout:    10 * time.Second,
		ResponseHeaderTimeout:  originTimeout,
		ExpectContinueTimeout:  time.Second,
		IdleConnTimeout:        90 * time.Second,
		MaxIdleConns:           1024,
		MaxIdleConnsPerHost:    256,
		MaxResponseHeaderBytes: 1 << 20,
		ForceAttemptHTTP2:      true,
		// All requests share an HTTP/2 connection, and a timeout ends only its own stream.
		HTTP2:              &http.HTTP2Config{SendPingTimeout: 30 * time.Second},
		DisableCompression: true, // the client's Accept-Encoding is the one that counts
	}}
}

// An originConn bounds each write. ResponseHeaderTimeout begins only when the whole
// request is sent, and until then net/http does not notice that the client has left.
type originConn struct{ net.Conn }

func (c originConn) Write(p []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(originTimeout)) // the write reports a closed connection
	return c.Conn.Write(p)
}

func (c originConn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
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
