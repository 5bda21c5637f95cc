package edge

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A testOrigin counts its requests.
type testOrigin struct {
	*httptest.Server
	requests atomic.Int64
}

func newOrigin(t testing.TB, handler http.HandlerFunc) *testOrigin {
	o := &testOrigin{}
	o.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.requests.Add(1)
		handler(w, r)
	}))
	o.Config.DisableGeneralOptionsHandler = true
	o.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	t.Cleanup(o.Close)
	return o
}

func startOrigin(t testing.TB, handler http.HandlerFunc) *testOrigin {
	o := newOrigin(t, handler)
	o.Start()
	return o
}

// A testNode is a running node, with a client of its own.
type testNode struct {
	*Node
	t      testing.TB
	client *http.Client
}

const anyPort = "127.0.0.1:0"

func startNode(t testing.TB, cfg Config) testNode {
	t.Helper()
	cfg.Listen, cfg.Admin.Listen = anyPort, anyPort
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	node, err := Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- node.Run(ctx) }()
	n := testNode{node, t, clientFrom("127.0.0.1")}
	t.Cleanup(func() {
		n.client.CloseIdleConnections()
		stop()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	return n
}

// forwardConfig may reach the tests' origins.
func forwardConfig() Config {
	return Config{Forward: Forward{Enabled: true, AllowTo: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}}}
}

// clientFrom connects from a loopback address, and follows no redirect.
func clientFrom(ip string) *http.Client {
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(ip)}}
	return &http.Client{
		Timeout:       time.Minute,
		Transport:     &http.Transport{DialContext: dialer.DialContext, DisableCompression: true, DisableKeepAlives: ip != "127.0.0.1"},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// from returns the node as a client at another loopback address sees it.
func (n testNode) from(ip string) testNode {
	l, err := net.Listen("tcp", ip+":0")
	if err != nil {
		n.t.Skipf("this system has no loopback address %s", ip)
	}
	l.Close()
	n.client = clientFrom(ip)
	return n
}

type answer struct {
	status int
	header http.Header
	body   string
}

// send makes a request. Each field is "Name: value", and may be the Host.
func (n testNode) send(method, url, body string, fields ...string) answer {
	n.t.Helper()
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		n.t.Fatal(err)
	}
	for _, field := range fields {
		if name, value, _ := strings.Cut(field, ": "); name == "Host" {
			req.Host = value
		} else {
			req.Header.Add(name, value)
		}
	}
	resp, err := n.client.Do(req)
	if err != nil {
		n.t.Fatal(err)
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		n.t.Fatal(err)
	}
	return answer{resp.StatusCode, resp.Header, string(text)}
}

func (n testNode) get(path string, fields ...string) answer {
	n.t.Helper()
	return n.send(http.MethodGet, "http://"+n.Addr()+path, "", fields...)
}

func (n testNode) dial(text string) *net.TCPConn {
	n.t.Helper()
	conn, err := net.Dial("tcp", n.Addr())
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	if _, err := io.WriteString(conn, text); err != nil {
		n.t.Fatal(err)
	}
	return conn.(*net.TCPConn)
}

// raw sends a request's line and fields as they are, and returns all that comes back.
func (n testNode) raw(head string) string {
	n.t.Helper()
	all, err := io.ReadAll(n.dial(head + "\r\nConnection: close\r\n\r\n"))
	if err != nil {
		n.t.Fatal(err)
	}
	return string(all)
}

func writeFile(t testing.TB, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// load reads a configuration, as a user writes it, with fmt's verbs filled in.
func load(t testing.TB, format string, args ...any) Config {
	t.Helper()
	cfg, err := LoadConfig(writeFile(t, "edge.yaml", fmt.Sprintf(format, args...)))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func (n testNode) reload(cfg Config) ([]string, error) {
	cfg.Listen, cfg.Admin.Listen = anyPort, anyPort
	return n.Reload(func() (Config, error) { return cfg, nil })
}

func (n testNode) askAdmin(method, path string, fields ...string) answer {
	n.t.Helper()
	return n.send(method, "http://"+n.AdminAddr()+path, "", fields...)
}

// saying returns a handler whose responses may be cached for an hour.
func saying(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprint(w, text)
	}
}

// cost returns how many requests reach the origin while do runs.
func (o *testOrigin) cost(do func()) int64 {
	before := o.requests.Load()
	do()
	return o.requests.Load() - before
}

type sharedLog struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *sharedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *sharedLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *sharedLog) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }
