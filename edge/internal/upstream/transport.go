// Package upstream carries a proxy's requests to its origins.
package upstream

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"
)

// originTimeout is how long an origin may pause in taking a request, and then take to start its answer.
const originTimeout = 5 * time.Minute

// A Transport is the connections to origins.
type Transport struct{ *http.Transport }

// NewTransport returns a transport that connects by dial.
func NewTransport(dial func(ctx context.Context, network, addr string) (net.Conn, error)) *Transport {
	return &Transport{&http.Transport{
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

// Close closes the idle connections.
func (u *Transport) Close() error {
	u.CloseIdleConnections()
	return nil
}
