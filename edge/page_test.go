//go:build unix

package edge

import (
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/internal/testenv"
)

var screenshots = flag.String("screenshots", "", "`directory` to save pictures of the status page in")

func TestStatusPageShowsTheNodeAndPurges(t *testing.T) {
	if testing.Short() {
		t.Skip("starts a browser; skipped under -short")
	}
	b := startBrowser(t)
	const markup = `<img/src=x/onerror=alert(1)>`
	const host = `<b>"shop"&amp;<img>.test`
	origin, gone := startOrigin(t, saying(strings.Repeat("page ", 2000))), startOrigin(t, nil)
	gone.Close()
	cfg := Config{
		Admin: Admin{TokenFile: writeFile(t, "token", "right")},
		Store: stack.Config{Array: stack.Array{ID: "first", PeerListen: anyPort, GossipListen: anyPort}},
		Sites: []Site{
			{Hosts: []string{"example.com", "*.example.com"}, Origins: []string{gone.URL, origin.URL}},
			{Name: markup, Hosts: []string{host}, Origins: []string{origin.URL}},
		},
	}
	n := startNode(t, cfg)
	cfg.Store.Array.ID, cfg.Store.Array.Weight, cfg.Store.Array.Join = "<i>second</i>", 3, []string{n.Stores().GossipAddr()}
	startNode(t, cfg)
	testenv.Eventually(t, "the array forms", func() bool { return n.Ready() == nil && n.Stores().Array().Stats().MembersUp == 2 })

	b.call("Page.navigate", fmt.Sprintf(`{"url": "http://%s/"}`, n.AdminAddr()))
	b.await("login", "admin token")
	b.submit("token", "wrong")
	b.await("login-result", "not the token")
	b.submit("token", "right")
	b.await("request-total", "0 in all")
	for i := range 40 {
		n.get(fmt.Sprint("/", i%10), "Host: example.com")
	}
	b.await("request-total", "40 in all")
	stats := n.Stats().HTTP
	share := fmt.Sprintf("%.1f%%", 100*float64(stats.Hits+stats.Collapsed)/40)
	for _, want := range [][2]string{
		{"hit-rate", share}, {"byte-rate", share}, {"tiers", "The origin"}, {"stores", "Memory"}, {"health", "ready"},
		{"sites", markup + "\t" + host}, {"origins", gone.URL + "\texample.com\tdown"}, {"members", "first (this one)"}, {"members", "<i>second</i>"},
	} {
		b.await(want[0], want[1])
	}
	if shares := n.shares(); shares["first"] < 0.2 || shares["first"] > 0.3 {
		t.Errorf("with weights of 1 and 3 the shares are %v", shares)
	}
	if b.eval(`document.querySelector("#chart path.hits").getAttribute("d").length > 0`) != "true" {
		t.Error("the chart has no line")
	}

	b.submit("purge-value", markup)
	b.await("purge-result", markup)
	n.get("/1?a=b&c", "Host: example.com")
	b.submit("purge-value", "http://example.com/1?a=b&c")
	b.await("purge-result", "Purged http://example.com/1?a=b&c")
	if origin.cost(func() { n.get("/1?a=b&c", "Host: example.com") }) != 1 {
		t.Error("the form purged nothing")
	}
	b.eval(`[document.getElementById("purge-kind").value = "prefix", document.getElementById("purge-soft").click()]`)
	b.submit("purge-value", "/2")
	b.await("purge-result", "Purged /2")
	if got := n.get("/2", "Host: example.com").header.Get("Cache-Status"); !strings.Contains(got, "fwd=stale") {
		t.Errorf("after a soft purge by prefix: %s", got)
	}
	if got := b.eval(`document.querySelectorAll("img, b, i").length`); got != "0" || len(b.faults) > 0 {
		t.Errorf("text made %s elements, and the browser reported %q", got, b.faults)
	}
	b.checkLayouts()
	if status := n.askAdmin(http.MethodGet, "/").body; strings.Contains(status, "example.com/1") || strings.Contains(status, origin.URL) {
		t.Error("the page tells of the node without the token")
	}
}

func (b *browser) checkLayouts() {
	for scheme, width := range map[string]int{"light": 1200, "dark": 400} {
		b.call("Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width": %d, "height": 1400, "deviceScaleFactor": 1, "mobile": false}`, width))
		b.call("Emulation.setEmulatedMedia", fmt.Sprintf(`{"features": [{"name": "prefers-color-scheme", "value": %q}]}`, scheme))
		if b.eval(`drawChart() ?? document.documentElement.scrollWidth > innerWidth`) != "false" {
			b.t.Errorf("at %d pixels the page is wider than its window", width)
		}
		if *screenshots != "" {
			picture := b.call("Page.captureScreenshot", `{"captureBeyondViewport": true}`).Data
			if err := os.WriteFile(filepath.Join(*screenshots, scheme+".png"), picture, 0o600); err != nil {
				b.t.Error(err)
			}
		}
	}
}
