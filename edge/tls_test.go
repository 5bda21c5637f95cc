package edge

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/internal/testcert"
	"github.com/coopcache/coopcache/internal/testenv"
)

func echoForwarded(w http.ResponseWriter, r *http.Request) {
	h := r.Header
	saying(fmt.Sprint(h["X-Forwarded-Proto"], h["X-Forwarded-Host"], h["X-Forwarded-For"], h["X-Forwarded-Port"]))(w, r)
}

// overTLS returns the node as a client sees it that asks for a name in the handshake.
func (n testNode) overTLS(ca *testcert.Authority, name string, http2 bool) testNode {
	n.client = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca.Pool, ServerName: name}, ForceAttemptHTTP2: http2}}
	n.t.Cleanup(n.client.CloseIdleConnections)
	return n
}

func (n testNode) certificateFor(name string) string {
	conn, err := tls.Dial("tcp", n.TLSAddr(), &tls.Config{ServerName: name, InsecureSkipVerify: true})
	if err != nil {
		n.t.Fatal(err)
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0].Subject.CommonName
}

func tlsWith(pairs ...testcert.Pair) TLS {
	cfg := TLS{Listen: anyPort}
	for _, p := range pairs {
		cfg.Certificates = append(cfg.Certificates, Certificate{p.CertFile, p.KeyFile})
	}
	return cfg
}

func TestCertificateIsChosenByNameAndReplacedByAReload(t *testing.T) {
	ca := testcert.NewAuthority(t)
	cfg := Config{Origin: "http://127.0.0.1:1", TLS: tlsWith(ca.Issue("first.test"), ca.Issue("*.b.test"), ca.Issue("exact.b.test"))}
	n := startNode(t, cfg)
	for name, want := range map[string]string{"": "first.test", "other.test": "first.test", "A.b.test": "*.b.test", "exact.b.test": "exact.b.test"} {
		if got := n.certificateFor(name); got != want {
			t.Errorf("%q got the certificate of %s", name, got)
		}
	}
	renewed := ca.Issue("renewed", "first.test")
	cfg.TLS = tlsWith(testcert.Pair{CertFile: renewed.CertFile, KeyFile: cfg.TLS.Certificates[0].Key})
	if _, err := n.reload(cfg); err == nil || n.certificateFor("first.test") != "first.test" {
		t.Errorf("a reload with half a renewal gave %v", err)
	}
	cfg.TLS = tlsWith(renewed)
	if _, err := n.reload(cfg); err != nil || n.certificateFor("first.test") != "renewed" {
		t.Errorf("a reload gave %v, or kept the old certificate", err)
	}
}

func TestHTTPSIsCachedApartFromHTTPAndAlikeOverBothProtocols(t *testing.T) {
	ca, origin := testcert.NewAuthority(t), startOrigin(t, echoForwarded)
	var log sharedLog
	n := startNode(t, Config{Origin: origin.URL, TLS: tlsWith(ca.Issue("site.test")), AccessLog: AccessLog{File: "-", Format: "json", Output: &log}})
	if got := n.get("/", "Host: site.test").body; !strings.HasPrefix(got, "[http]") {
		t.Errorf("over plain HTTP the origin saw %s", got)
	}
	for _, http2 := range []bool{false, true} {
		got := n.overTLS(ca, "site.test", http2).send(http.MethodGet, "https://"+n.TLSAddr(), "", "Host: site.test")
		if got.body != "[https] [site.test] [127.0.0.1] []" || origin.requests.Load() != 2 {
			t.Errorf("got %q after %d requests to the origin", got.body, origin.requests.Load())
		}
	}
	testenv.Eventually(t, "the hit over HTTP/2 is logged", func() bool {
		return strings.Contains(log.String(), `"url":"https://site.test/","protocol":"HTTP/2.0","status":200,"bytes":34`)
	})
}

func TestOnlyTrustedProxiesAreBelieved(t *testing.T) {
	origin := startOrigin(t, echoForwarded)
	var log sharedLog
	cfg := load(t, `{trusted_proxies: [127.0.0.2, 10.0.0.0/8], origin: %s, access_log: {file: "-", format: json}}`, origin.URL)
	cfg.AccessLog.Output = &log
	n := startNode(t, cfg)
	said := []string{"Host: site.test", "X-Forwarded-Proto: https", "X-Forwarded-Host: public.test", "X-Forwarded-Port: 443",
		"X-Forwarded-For: 198.51.100.1, 192.0.2.7", "X-Forwarded-For: 10.1.1.1", `User-Agent: "},{"forged`}
	for i, c := range [][3]string{
		{"127.0.0.3", "[http] [site.test] [127.0.0.3] []", "127.0.0.3 http://site.test/"},
		{"127.0.0.2", "[https] [public.test] [198.51.100.1, 192.0.2.7, 10.1.1.1, 127.0.0.2] [443]", "192.0.2.7 https://public.test/"},
	} {
		if got := n.from(c[0]).get("/", said...).body; got != c[1] {
			t.Errorf("from %s the origin saw %s", c[0], got)
		}
		testenv.Eventually(t, "the request is logged", func() bool { return strings.Count(log.String(), "\n") > i })
		var entry struct{ Client, URL string }
		if err := json.Unmarshal([]byte(strings.Split(log.String(), "\n")[i]), &entry); err != nil || entry.Client+" "+entry.URL != c[2] {
			t.Errorf("from %s the log has %+v, %v", c[0], entry, err)
		}
	}
	if got := n.get("/", "Host: public.test").body; !strings.HasPrefix(got, "[http] ") {
		t.Errorf("a plain request got the page for %s", got)
	}
	if origin.cost(func() { n.from("127.0.0.2").get("/", said...) }) != 0 {
		t.Error("the terminator's response was not stored")
	}
}

func TestOriginOverTLSIsVerifiedByNameAuthorityAndAddress(t *testing.T) {
	ca := testcert.NewAuthority(t)
	serving := func(name string, auth tls.ClientAuthType) string {
		o := newOrigin(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "hello ", r.TLS.ServerName) })
		o.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Issue(name).Certificate}, ClientAuth: auth, ClientCAs: ca.Pool}
		o.StartTLS()
		return o.URL
	}
	named, numbered, strict := serving("site.test", tls.NoClientCert), serving("127.0.0.1", tls.NoClientCert), serving("site.test", tls.RequireAndVerifyClientCert)
	client, stranger := ca.Issue("edge"), testcert.NewAuthority(t)
	for _, c := range []struct {
		origin string
		site   Site
		want   string
	}{
		{named, Site{OriginHost: "site.test", OriginTLS: OriginTLS{CA: ca.File}}, "hello site.test"},
		{named, Site{Hosts: []string{"site.test"}, OriginTLS: OriginTLS{CA: ca.File}}, "hello site.test"},
		{named, Site{OriginTLS: OriginTLS{CA: ca.File, ServerName: "site.test"}}, "hello site.test"},
		{numbered, Site{OriginHost: "site.test", OriginTLS: OriginTLS{CA: ca.File}}, "hello site.test"},
		{strict, Site{OriginHost: "site.test", OriginTLS: OriginTLS{CA: ca.File, Cert: client.CertFile, Key: client.KeyFile}}, "hello site.test"},
		{strict, Site{OriginHost: "site.test", OriginTLS: OriginTLS{CA: ca.File}}, "502"},
		{named, Site{OriginTLS: OriginTLS{CA: ca.File}}, "502"},
		{named, Site{OriginHost: "other.test", OriginTLS: OriginTLS{CA: ca.File}}, "502"},
		{named, Site{OriginHost: "site.test", OriginTLS: OriginTLS{CA: stranger.File}}, "502"},
		{numbered, Site{OriginHost: "site.test"}, "502"},
		{numbered, Site{OriginTLS: OriginTLS{CA: ca.File, ServerName: "site.test"}}, "502"},
	} {
		c.site.Origins = []string{c.origin}
		if got := startNode(t, Config{Sites: []Site{c.site}}).get("/", "Host: site.test"); got.body != c.want && fmt.Sprint(got.status) != c.want {
			t.Errorf("%+v got %d %q; want %s", c.site, got.status, got.body, c.want)
		}
	}
}

func TestUpgradeAndTunnelWorkOverTLS(t *testing.T) {
	origin := startOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhello\n")
		}
	})
	addr, ca := origin.Listener.Addr().(*net.TCPAddr), testcert.NewAuthority(t)
	forward := forwardConfig()
	forward.Forward.ConnectPorts = []uint16{addr.AddrPort().Port()}
	const upgrade = "GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
	for _, c := range []struct {
		cfg            Config
		offer, request string
	}{
		{Config{Origin: origin.URL}, "http/1.1", upgrade},
		{forward, "h2 http/1.1", fmt.Sprintf("CONNECT %s HTTP/1.1\r\nHost: a\r\n\r\n%s", addr, upgrade)},
	} {
		pair := ca.Issue("127.0.0.1")
		c.cfg.TLS = TLS{Listen: anyPort, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &pair.Certificate, nil }}
		conn, err := tls.Dial("tcp", startNode(t, c.cfg).TLSAddr(), &tls.Config{RootCAs: ca.Pool, NextProtos: strings.Fields(c.offer)})
		if err != nil {
			t.Fatal(err)
		}
		fmt.Fprint(conn, c.request)
		if all, err := io.ReadAll(conn); !strings.HasSuffix(string(all), "hello\n") {
			t.Errorf("got %q, %v", all, err)
		}
		conn.Close()
	}
}
