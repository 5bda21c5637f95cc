// Package upstream carries a proxy's requests to its origins.
package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"time"
)

// The defaults of [Options].
const (
	defaultConnectTimeout = 10 * time.Second
	defaultTimeout        = 5 * time.Minute
)

// streamWindow is what an HTTP/2 origin may send ahead of a response's reader, and so
// what a paused client costs. net/http's own is 4 MiB.
const streamWindow = 256 << 10

// Options set up a [Transport]. The zero value is ready to use.
type Options struct {
	// Dial connects to an origin. The default gives up after ConnectTimeout.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)

	// ConnectTimeout bounds the connecting, and then the TLS handshake.
	ConnectTimeout time.Duration

	// Timeout is how long an origin may pause in taking a request, and then take to start its answer.
	Timeout time.Duration

	TLS *tls.Config
}

// A Transport is the connections to origins.
type Transport struct {
	usual    *http.Transport
	upgrades *http.Transport // HTTP/2 has no Upgrade, and net/http avoids it only for WebSocket
}

// NewTransport returns a transport that speaks HTTP/2 to the origins that offer it.
func NewTransport(o Options) *Transport {
	o.ConnectTimeout, o.Timeout = cmp.Or(o.ConnectTimeout, defaultConnectTimeout), cmp.Or(o.Timeout, defaultTimeout)
	if o.Dial == nil {
		o.Dial = (&net.Dialer{Timeout: o.ConnectTimeout}).DialContext
	}
	return &Transport{usual: o.transport(true), upgrades: o.transport(false)}
}

func (o Options) transport(http2 bool) *http.Transport {
	t := &http.Transport{
		DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := o.Dial(ctx, network, addr)
			if err != nil {
				return nil, err
			}
			return originConn{conn, o.Timeout}, nil
		},
		TLSClientConfig:        o.TLS.Clone(),
		TLSHandshakeTimeout:    o.ConnectTimeout,
		ResponseHeaderTimeout:  o.Timeout,
		ExpectContinueTimeout:  time.Second,
		IdleConnTimeout:        90 * time.Second,
		MaxIdleConns:           1024,
		MaxIdleConnsPerHost:    256,
		MaxResponseHeaderBytes: 1 << 20,
		Protocols:              new(http.Protocols),
		// All requests share an HTTP/2 connection, and a timeout ends only its own stream.
		HTTP2:              &http.HTTP2Config{SendPingTimeout: 30 * time.Second, MaxReceiveBufferPerStream: streamWindow},
		DisableCompression: true, // the client's Accept-Encoding is the one that counts
	}
	t.Protocols.SetHTTP1(true)
	t.Protocols.SetHTTP2(http2)
	return t
}

// RoundTrip implements [http.RoundTripper].
func (u *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if len(r.Header["Upgrade"]) > 0 {
		return u.upgrades.RoundTrip(r)
	}
	return u.usual.RoundTrip(r)
}

// An originConn bounds each write. ResponseHeaderTimeout begins only when the whole
// request is sent, and until then net/http does not notice that the client has left.
type originConn struct {
	net.Conn
	timeout time.Duration
}

func (c originConn) Write(p []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(c.timeout)) // the write reports a closed connection
	return c.Conn.Write(p)
}

func (c originConn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// Close closes the idle connections.
func (u *Transport) Close() error {
	u.usual.CloseIdleConnections()
	u.upgrades.CloseIdleConnections()
	return nil
}
