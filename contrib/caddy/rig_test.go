package caddycache_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/caddyhttp/encode/gzip"
	_ "github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	_ "github.com/caddyserver/caddy/v2/modules/caddyhttp/logging"
	_ "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	_ "github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/certmagic"

	_ "github.com/coopcache/coopcache/contrib/caddy"
	"github.com/coopcache/coopcache/internal/testenv"
)

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "caddy")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	// Keep Caddy out of the user's home.
	os.Setenv("XDG_DATA_HOME", dir)
	caddy.DefaultStorage = &certmagic.FileStorage{Path: dir}
	m.Run()
}

// A rig is Caddy, in this process and on loopback, in front of an upstream.
type rig struct {
	*testing.T
	listen, admin string
	upstream      *httptest.Server
	fetches       atomic.Int64
}

// echoURI is an upstream that answers with the URI that it was asked for and any X-Note, and lets that be stored.
func echoURI(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "max-age=3600")
	w.Header().Set("Surrogate-Key", "all")
	fmt.Fprint(w, strings.TrimSpace(r.RequestURI+" "+r.Header.Get("X-Note")))
}

func newRig(t *testing.T, upstream http.HandlerFunc) *rig {
	g := &rig{T: t, listen: testenv.FreeAddr(t), admin: testenv.FreeAddr(t)}
	g.upstream = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		g.fetches.Add(1)
		upstream(w, r)
	}))
	t.Cleanup(func() {
		g.stop()
		g.upstream.Close()
	})
	return g
}

func (g *rig) stop() {
	if err := caddy.Stop(); err != nil {
		g.Error(err)
	}
	g.awaitListeners(0)
}

// awaitListeners waits for the listeners of ended configurations to close, since they reset the connections that they hold.
func (g *rig) awaitListeners(n int) {
	testenv.Eventually(g, "the old listeners close", func() bool {
		return caddy.ListenerUsage("tcp", g.listen) <= n && caddy.ListenerUsage("tcp", g.admin) <= 1
	})
}

// adapt makes JSON of global options and a site's directives, in which UPSTREAM stands for that address.
func (g *rig) adapt(global, site string) ([]byte, error) {
	const layout = `{
		admin %s
		auto_https off
		persist_config off
		default_bind 127.0.0.1
		log {
			output discard
		}
		%s
	}
	http://:%s {
		%s
	}`
	_, port, _ := strings.Cut(g.listen, ":")
	text := strings.ReplaceAll(fmt.Sprintf(layout, g.admin, global, port, site), "UPSTREAM", g.upstream.Listener.Addr().String())
	config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(text), nil)
	return config, err
}

func (g *rig) tryLoad(global, site string) error {
	config, err := g.adapt(global, site)
	if err != nil {
		return err
	}
	defer g.awaitListeners(1)
	return caddy.Load(config, true)
}

func (g *rig) load(global, site string) {
	g.Helper()
	if err := g.tryLoad(global, site); err != nil {
		g.Fatal(err)
	}
}

const proxy = "coopcache\nreverse_proxy UPSTREAM\n"

// Caddy closes idle connections in a reload.
var client = &http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}

type response struct {
	status int
	header http.Header
	body   string
}

func (g *rig) ask(method, url string, pairs ...string) response {
	g.Helper()
	req, err := http.NewRequest(method, url, nil)
	if err != nil {
		g.Error(err)
		return response{}
	}
	for i := 0; i < len(pairs); i += 2 {
		req.Header.Set(pairs[i], pairs[i+1])
	}
	req.Host = req.Header.Get("Host")
	resp, err := client.Do(req)
	if err != nil {
		g.Error(err)
		return response{}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		g.Error(err)
	}
	return response{resp.StatusCode, resp.Header, string(body)}
}

func (g *rig) get(path string, pairs ...string) response {
	g.Helper()
	return g.ask(http.MethodGet, "http://"+g.listen+path, pairs...)
}

// want fails the test unless a GET gives 200, this body, and a Cache-Status that has this part.
func (g *rig) want(path, body, cacheStatus string, pairs ...string) response {
	g.Helper()
	got := g.get(path, pairs...)
	if got.status != http.StatusOK || got.body != body || !strings.Contains(got.header.Get("Cache-Status"), cacheStatus) {
		g.Errorf("%s gave %d %.80q [%s], want %.80q [%s]", path, got.status, got.body, got.header.Get("Cache-Status"), body, cacheStatus)
	}
	return got
}

const hit, miss = "; hit", "miss"

func (g *rig) purge(query string) response {
	g.Helper()
	return g.ask(http.MethodPost, "http://"+g.admin+"/coopcache/purge?"+query)
}

func (g *rig) mustPurge(query string) {
	g.Helper()
	if got := g.purge(query); got.status != http.StatusOK {
		g.Fatalf("purging %s gave %d %s", query, got.status, got.body)
	}
}
