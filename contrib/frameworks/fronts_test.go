package frameworks

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// A front is a way for clients to reach a handler.
type front struct {
	name string
	open func(*testing.T, *site, http.Handler) entrance
}

// An entrance is an open front.
type entrance struct {
	base   string // of the public URLs
	client *http.Client
	major  int    // the version of HTTP that the client speaks
	plain  string // the address of the handler itself, if it takes HTTP without TLS
}

var (
	http1 = front{"http1", func(t *testing.T, _ *site, h http.Handler) entrance {
		server := start(t, h, (*httptest.Server).Start)
		return entrance{server.URL, server.Client(), 1, server.Listener.Addr().String()}
	}}
	http1TLS = front{"http1-tls", func(t *testing.T, _ *site, h http.Handler) entrance {
		server := start(t, h, (*httptest.Server).StartTLS)
		return entrance{base: server.URL, client: server.Client(), major: 1}
	}}
	http2 = front{"http2", func(t *testing.T, _ *site, h http.Handler) entrance {
		server := start(t, h, func(s *httptest.Server) { s.EnableHTTP2 = true; s.StartTLS() })
		return entrance{base: server.URL, client: server.Client(), major: 2}
	}}
	terminated = front{"behind-a-terminator", func(t *testing.T, s *site, h http.Handler) entrance {
		inner := http1.open(t, s, h)
		return http1TLS.open(t, s, &httputil.ReverseProxy{Transport: inner.client.Transport, Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(must(url.Parse(inner.base)))
			r.SetXForwarded()
			r.Out.Host = r.In.Host
		}})
	}}
	forwardProxy = front{"forward", func(t *testing.T, s *site, h http.Handler) entrance {
		e := http1.open(t, s, h)
		e.client.Transport.(*http.Transport).Proxy = http.ProxyURL(must(url.Parse(e.base)))
		e.base, e.plain = s.listen(t).String(), ""
		return e
	}}
	http3Front = front{"http3", func(t *testing.T, _ *site, h http.Handler) entrance {
		cert, trust := certificate()
		conn := must(net.ListenPacket("udp", "127.0.0.1:0"))
		server := &http3.Server{Handler: h, TLSConfig: &tls.Config{Certificates: []tls.Certificate{cert}}}
		go func() { _ = server.Serve(conn) }() // until Close
		t.Cleanup(func() { server.Close(); conn.Close() })
		return entrance{base: "https://" + conn.LocalAddr().String(), client: http3Client(t, trust), major: 3}
	}}
)

func start(t *testing.T, h http.Handler, start func(*httptest.Server)) *httptest.Server {
	server := httptest.NewUnstartedServer(h)
	start(server)
	server.Client().Transport.(*http.Transport).MaxIdleConnsPerHost = clients
	t.Cleanup(func() { stop(server) })
	return server
}

// stop does not wait for the clients of a test that has failed.
func stop(server *httptest.Server) {
	server.CloseClientConnections()
	server.Close()
}

// certificate returns httptest's certificate for 127.0.0.1, and a client's settings that trust it.
func certificate() (tls.Certificate, *tls.Config) {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	return server.TLS.Certificates[0], &tls.Config{RootCAs: server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs}
}

func http3Client(t *testing.T, trust *tls.Config) *http.Client {
	conn := must(net.ListenPacket("udp", "127.0.0.1:0"))
	sockets := &quic.Transport{Conn: conn}
	transport := &http3.Transport{TLSClientConfig: trust, Dial: func(ctx context.Context, addr string, tlsCfg *tls.Config, cfg *quic.Config) (*quic.Conn, error) {
		return sockets.Dial(ctx, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(addr)), tlsCfg, cfg)
	}}
	t.Cleanup(func() { transport.Close(); sockets.Close(); conn.Close() })
	return &http.Client{Transport: transport}
}
