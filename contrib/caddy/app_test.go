package caddycache_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"

	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/internal/testenv"
)

func onDisk(dir, memory string) string {
	return fmt.Sprintf("coopcache {\nmemory %s\ndisk %s 64MiB\n}", memory, dir)
}

func TestCacheSurvivesAReload(t *testing.T) {
	g := newRig(t, echoURI)
	g.load("", proxy)
	g.want("/page", "/page", miss)
	g.load("", proxy+"header X-New yes")
	if got := g.want("/page", "/page", hit); got.header.Get("X-New") != "yes" {
		t.Errorf("the old configuration answered: %v", got.header)
	}
	g.load("coopcache {\nstale_if_error 1m\n}", proxy)
	g.want("/page", "/page", hit)
}

func TestPurgeOfAPrefixSurvivesAReload(t *testing.T) {
	dir := t.TempDir()
	g := newRig(t, echoURI)
	g.load(onDisk(dir, "16MiB"), proxy)
	for _, status := range []string{miss, hit} {
		g.want("/old/page", "/old/page", status)
		g.want("/page", "/page", status)
	}
	g.mustPurge("prefix=/old/")
	g.load(onDisk(dir, "32MiB"), proxy)
	g.want("/old/page", "/old/page", miss)
	g.want("/page", "/page", hit)
}

func TestDownloadSurvivesAReload(t *testing.T) {
	reloaded, half := make(chan struct{}), strings.Repeat("x", 200_000)
	g := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprint(w, half)
		<-reloaded
		fmt.Fprint(w, half)
	})
	g.load("", proxy)
	resp, err := client.Get("http://" + g.listen + "/page")
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	g.load("", proxy)
	g.load("coopcache {\nmemory 32MiB\n}", proxy)
	close(reloaded)
	if body, err := io.ReadAll(resp.Body); err != nil || string(body) != half+half {
		t.Errorf("got %d bytes and %v", len(body), err)
	}
}

func TestDiskSurvivesNewSettingsAndARestart(t *testing.T) {
	dir := t.TempDir()
	g := newRig(t, echoURI)
	g.load(onDisk(dir, "16MiB"), proxy)
	g.want("/page", "/page", miss)
	g.want("/page", "/page", hit)
	g.load(onDisk(dir, "32MiB"), proxy)
	g.want("/page", "/page", "detail=disk")
	g.stop()
	g.load(onDisk(dir, "32MiB"), proxy)
	g.want("/page", "/page", "detail=disk")
}

func TestFailedReloadLeavesTheCacheWorking(t *testing.T) {
	dir := t.TempDir()
	g := newRig(t, echoURI)
	g.load(onDisk(dir, "16MiB"), proxy)
	g.want("/page", "/page", miss)
	g.want("/page", "/page", hit)

	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	for global, site := range map[string]string{
		onDisk(os.Args[0], "16MiB"): proxy, // a file, so the store cannot open
		onDisk(dir, "32MiB"):        proxy + "}\nhttp://" + taken.Addr().String() + " {\n",
	} {
		if g.tryLoad(global, site) == nil {
			t.Fatalf("loaded %s", global)
		}
		g.want("/page", "/page", hit)
	}
}

func TestValidationOpensNothing(t *testing.T) {
	dir := t.TempDir()
	config, err := newRig(t, echoURI).adapt(onDisk(dir, "16MiB"), proxy)
	var parsed caddy.Config
	if err == nil {
		err = json.Unmarshal(config, &parsed)
	}
	if err == nil {
		err = caddy.Validate(&parsed)
	}
	if files, _ := os.ReadDir(dir); err != nil || len(files) > 0 {
		t.Errorf("it gave %v, and left %v", err, files)
	}
}

func TestArraySharesResponsesAndPurgesAcrossAReload(t *testing.T) {
	other, err := stack.Open(stack.Config{Array: stack.Array{Name: "shop", ID: "other", PeerListen: "127.0.0.1:0", GossipListen: "127.0.0.1:0"}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { other.Close() })
	g := newRig(t, echoURI)
	t.Setenv("SEED", other.GossipAddr())
	global := fmt.Sprintf("coopcache {\narray {\nname shop\nid caddy\npeer_listen %s\ngossip_listen %s\njoin {env.SEED}\n}\n}", testenv.FreeAddr(t), testenv.FreeAddr(t))
	g.load(global, proxy)
	testenv.Eventually(t, "the array forms", func() bool {
		status := g.ask(http.MethodGet, "http://"+g.admin+"/coopcache/status").body
		return strings.Contains(status, `"members_up":2`) && strings.Contains(status, `"ready":true`) && other.Array().Stats().MembersUp == 2 && other.Ready() == nil
	})
	cache, err := httpcache.New(httpcache.Config{Cache: other.Cache()})
	if err != nil {
		t.Fatal(err)
	}
	defer cache.Close()
	url := "http://" + g.listen + "/page"
	throughOther := func() string {
		w := httptest.NewRecorder()
		cache.Handler(http.NotFoundHandler()).ServeHTTP(w, httptest.NewRequest(http.MethodGet, url, nil))
		return w.Body.String()
	}

	g.want("/page", "/page", miss)
	g.load(global, proxy+"header X-New yes")
	if got := throughOther(); got != "/page" {
		t.Errorf("the other member gave %q", got)
	}
	g.mustPurge("url=" + url)
	if got := throughOther(); got == "/page" {
		t.Error("the other member kept the page")
	}
}

func TestAdminAPIPurgesAndRefusesBadRequests(t *testing.T) {
	g := newRig(t, echoURI)
	g.load("", proxy)
	for _, query := range []string{"tag=all", "url=http://" + g.listen + "/page", "url=/page", "prefix=/pa", "host=" + g.listen, "all=1"} {
		g.get("/page")
		g.want("/page", "/page", hit)
		g.mustPurge(query)
		g.want("/page", "/page", miss)
	}
	g.mustPurge("all=1&soft=1")
	g.want("/page", "/page", "fwd=stale")
	for _, query := range []string{"", "url=page", "tag=two+words", "key=page", "url=%zz"} {
		if got := g.purge(query); got.status != http.StatusBadRequest {
			t.Errorf("%q gave %v", query, got)
		}
	}
	if got := g.ask(http.MethodGet, "http://"+g.admin+"/coopcache/purge?tag=all"); got.status != http.StatusMethodNotAllowed {
		t.Errorf("GET gave %v", got)
	}
	g.load("", "reverse_proxy UPSTREAM")
	if got := g.purge("tag=all"); got.status != http.StatusNotFound {
		t.Errorf("with no cache it gave %v", got)
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	g := newRig(t, echoURI)
	for options, want := range map[string]string{
		"memory lots":                          `"lots"`,
		"memory":                               "wrong argument count",
		"memory {env.COOPCACHE_UNSET}":         "COOPCACHE_UNSET",
		"ttl 1m":                               `unknown option "ttl", want one of array, disk, memory`,
		"stale_if_error soon":                  `stale_if_error is "soon"`,
		"stale_if_error -1s":                   "stale_if_error is -1s",
		"array {\ncopies two\n}":               `copies is "two"`,
		"array {\njoin 127.0.0.1:1\nid one\n}": "array.",
	} {
		if err := g.tryLoad("coopcache {\n"+options+"\n}", proxy); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", options, err, want)
		}
	}
	if err := g.tryLoad("", "coopcache {\nmemory 1GiB\n}"); err == nil || !strings.Contains(err.Error(), "global options") {
		t.Errorf("a store's option in a site gave %v", err)
	}
}

// The page's Caddyfile is only adapted, since it names real addresses.
func TestCaddyfileOfTheDocsGivesTheirJSON(t *testing.T) {
	page, err := os.ReadFile("../../docs/caddy.md")
	if err != nil {
		t.Fatal(err)
	}
	blocks := func(language string) [][][]byte {
		return regexp.MustCompile("(?s)```"+language+"\r?\n(.*?)```").FindAllSubmatch(page, -1)
	}
	var adapted []byte
	for _, block := range blocks("caddyfile") {
		config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt(block[1], nil)
		if err != nil {
			t.Errorf("%v in\n%s", err, block[1])
		}
		adapted = append(adapted, config...)
	}
	for _, block := range blocks("json") {
		var compact bytes.Buffer
		if err := json.Compact(&compact, block[1]); err != nil || !bytes.Contains(adapted, compact.Bytes()) {
			t.Errorf("%s is not in %s: %v", &compact, adapted, err)
		}
	}
}
