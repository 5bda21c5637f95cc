package forward

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"strings"
	"testing"
)

func networks(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// fakeProxy's dialler opens no socket. It resolves every name to resolved, asks
// Control as net.Dialer would, and then fails: so 502 means that a guard let it by.
func fakeProxy(cfg Config, resolved string) (*Proxy, http.Handler) {
	cfg.Dial = func(d *net.Dialer, _ context.Context, network, _ string) (net.Conn, error) {
		if err := d.Control(network, net.JoinHostPort(resolved, "443"), nil); err != nil {
			return nil, &net.OpError{Op: "dial", Err: err}
		}
		return nil, errors.New("there is no network")
	}
	p := New(cfg)
	return p, p.Handler(&httputil.ReverseProxy{
		Rewrite:      func(*httputil.ProxyRequest) {},
		Transport:    &http.Transport{DialContext: p.DialContext},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { WriteError(w, err) },
	})
}

const allowed, refused = http.StatusBadGateway, http.StatusForbidden

func statusOf(t *testing.T, h http.Handler, client, line string, header ...string) int {
	t.Helper()
	r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(line + " HTTP/1.1\r\nHost: site.test\r\n" + strings.Join(header, "") + "\r\n")))
	if err != nil {
		t.Fatal(err)
	}
	r.RemoteAddr = net.JoinHostPort(client, "50000")
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w.Code
}

var bothKinds = []string{"GET http://site.test/", "CONNECT site.test:443"}

func TestDestinationIsJudgedByTheAddressDialled(t *testing.T) {
	mixed := Config{Allow: networks("127.0.0.1/32", "10.1.0.0/16", "192.0.2.0/24"), Deny: networks("10.0.0.0/8", "192.0.2.0/24")}
	for _, c := range []struct {
		cfg   Config
		want  int
		addrs string
	}{
		{Config{}, allowed, "192.0.2.1 10.0.0.1 2001:db8::1 fd12::1 ::ffff:192.0.2.1 64:ff9b::192.0.2.1 2002:c000:201::1"},
		{Config{}, refused, "127.0.0.1 127.9.9.9 ::1 ::1%lo 0.0.0.0 0.1.2.3 :: ::%lo 169.254.169.254 fe80::1 fe80::1%eth0 fd00:ec2::254 224.0.0.1 ff02::1 255.255.255.255"},
		{Config{}, refused, "::ffff:127.0.0.1 ::ffff:0.0.0.0 ::ffff:169.254.1.1 ::127.0.0.1 ::ffff:0:127.0.0.1 64:ff9b::169.254.1.1 2002:7f00:1::1 not-an-address"},
		{mixed, allowed, "127.0.0.1 ::ffff:127.0.0.1 10.1.2.3 198.51.100.1"},
		{mixed, refused, "127.0.0.2 ::1 0.0.0.0 10.2.3.4 ::ffff:10.2.3.4 64:ff9b::10.2.3.4 192.0.2.1"},
	} {
		for addr := range strings.FieldsSeq(c.addrs) {
			_, h := fakeProxy(c.cfg, addr)
			for _, line := range bothKinds {
				if got := statusOf(t, h, "127.0.0.1", line); got != c.want {
					t.Errorf("%s at %s gave %d, want %d", line, addr, got, c.want)
				}
			}
		}
	}
}

func TestOnlyLoopbackAndListedClientsAreServed(t *testing.T) {
	_, h := fakeProxy(Config{Clients: networks("10.1.0.0/16", "fe80::/10")}, "192.0.2.1")
	for client, want := range map[string]int{
		"127.0.0.1": allowed, "::1": allowed, "::ffff:127.0.0.1": allowed, "10.1.2.3": allowed, "::ffff:10.1.2.3": allowed, "fe80::1%eth0": allowed,
		"10.2.0.1": refused, "2001:db8::1": refused, "2002:7f00:1::1": refused, "": refused,
	} {
		for _, line := range bothKinds {
			if got := statusOf(t, h, client, line, "X-Forwarded-For: 127.0.0.1\r\n"); got != want {
				t.Errorf("%s from %q gave %d, want %d", line, client, got, want)
			}
		}
	}
}

func TestRequestLineMustBeAProxysAndConnectKeepsToItsPorts(t *testing.T) {
	_, h := fakeProxy(Config{}, "192.0.2.1")
	for line, want := range map[string]int{
		"CONNECT site.test:25": refused, "CONNECT site.test:80": refused, "CONNECT site.test:65979": 400, "CONNECT site.test": 400,
		"CONNECT :443": 400, "CONNECT /path": 400, "GET /page": 400, "GET ftp://site.test/": 400, "GET http://:80/": 400,
	} {
		if got := statusOf(t, h, "127.0.0.1", line); got != want {
			t.Errorf("%s gave %d, want %d", line, got, want)
		}
	}
}

func TestRequestThatComesBackIsALoopAndAnothersIsNot(t *testing.T) {
	p, h := fakeProxy(Config{}, "192.0.2.1")
	for through, want := range map[*Proxy]int{p: http.StatusLoopDetected, New(Config{}): allowed} {
		header := http.Header{}
		through.AddVia(header, 1, 1)
		if got := statusOf(t, h, "127.0.0.1", bothKinds[0], "Via: 1.0 first\r\n", "Via: "+header.Get("Via")+", 1.1 last\r\n"); got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	}
}

func TestTunnelCarriesEarlyBytesAndAHalfClose(t *testing.T) {
	far, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer far.Close()
	go func() {
		if c, err := far.Accept(); err == nil {
			defer c.Close()
			all, _ := io.ReadAll(c)
			fmt.Fprintf(c, "heard %s", all)
		}
	}()
	port := far.Addr().(*net.TCPAddr).AddrPort().Port()
	proxy := httptest.NewServer(New(Config{Allow: networks("127.0.0.1/32"), ConnectPorts: []uint16{port}}).Handler(nil))
	defer proxy.Close()
	c, err := net.Dial("tcp", proxy.Listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()

	fmt.Fprintf(c, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\nearly", far.Addr())
	in := bufio.NewReader(c)
	if line, err := in.ReadString('\n'); !strings.Contains(line, " 200 ") {
		t.Fatalf("got %q, %v", line, err)
	}
	fmt.Fprint(c, " and late")
	_ = c.(*net.TCPConn).CloseWrite()
	if rest, err := io.ReadAll(in); string(rest) != "\r\nheard early and late" {
		t.Fatalf("got %q, %v", rest, err)
	}
}

func TestMaxForwardsCountsDownAndEndsHereAtZero(t *testing.T) {
	const passedOn = http.StatusTeapot
	for _, c := range []struct {
		method, in, out string
		status          int
	}{
		{"OPTIONS", "0", "", http.StatusOK},
		{"TRACE", "0", "", http.StatusMethodNotAllowed},
		{"OPTIONS", "1", "0", passedOn},
		{"TRACE", "10", "9", passedOn},
		{"TRACE", "99999999999999999999", "2147483646", passedOn},
		{"OPTIONS", "-1", "-1", passedOn},
		{"OPTIONS", "", "", passedOn},
		{"GET", "0", "0", passedOn},
	} {
		out := ""
		h := New(Config{}).Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			out = r.Header.Get("Max-Forwards")
			w.WriteHeader(passedOn)
		}))
		if status := statusOf(t, h, "127.0.0.1", c.method+" http://site.test/", "Max-Forwards: "+c.in+"\r\n"); status != c.status || out != c.out {
			t.Errorf("%+v: status %d, and %q was passed on", c, status, out)
		}
	}
}
