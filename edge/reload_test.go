package edge

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
)

func TestReloadLosesNoRequestAndNothingCached(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan struct{})
	origin := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			close(arrived)
			<-release
		}
		saying("page")(w, r)
	})
	config := func(i int) Config {
		// Each new timeout replaces the connections to the origin.
		return Config{Sites: []Site{{Origins: []string{origin.URL}, ConnectTimeout: time.Duration(i+1) * time.Minute,
			Rules: []Rule{{SetResponseHeaders: map[string]string{"X-Edition": fmt.Sprint(i)}}, {Path: "/live", Bypass: new(true)}}}}}
	}
	n := startNode(t, config(0))
	n.get("/cached")
	var clients sync.WaitGroup
	ask := func(path string) {
		clients.Go(func() {
			if got := n.get(path); got.body != "page" {
				t.Errorf("%s got %d %q", path, got.status, got.body)
			}
		})
	}
	ask("/slow")
	<-arrived
	for i := 1; i <= 20; i++ {
		ask("/live")
		if _, err := n.reload(config(i)); err != nil {
			t.Error(err)
		}
		if h := n.get("/cached").header; h.Get("X-Edition") != fmt.Sprint(i) || !strings.Contains(h.Get("Cache-Status"), "hit") {
			t.Errorf("after reload %d: %v", i, h)
		}
	}
	close(release)
	clients.Wait()
	if got := n.Stats().Sites[0].Origins[0].Requests; got != 22 {
		t.Errorf("the origin's count is %d after the reloads", got)
	}
}

func TestBadReloadChangesNothingAndKeysThatNeedARestartAreNamed(t *testing.T) {
	old, other := startOrigin(t, saying("old")), startOrigin(t, saying("new"))
	var log sharedLog
	n := startNode(t, Config{Origin: old.URL, Logger: log.logger()})
	for i, cfg := range []Config{
		{Origin: other.URL, Sites: []Site{{Hosts: []string{"a.test"}}}},
		{Origin: other.URL, Admin: Admin{TokenFile: "/no/such"}},
		{Forward: Forward{Enabled: true}},
	} {
		if _, err := n.reload(cfg); err == nil || n.get(fmt.Sprint("/", i), "Host: site.test").body != "old" {
			t.Errorf("reload %d gave %v", i, err)
		}
	}
	if metrics := n.askAdmin(http.MethodGet, "/metrics").body; !strings.Contains(metrics, "coopcache_config_last_reload_failed 1") {
		t.Error("the failure is not in /metrics")
	}
	keys, err := n.reload(load(t, "{origin: %s, memory: 1GiB, limits: {max_conns: 5}, trusted_proxies: [10.0.0.1]}", other.URL))
	if err != nil || !slices.Equal(keys, []string{"memory", "limits.max_conns"}) || !strings.Contains(log.String(), "memory,limits.max_conns") || n.get("/").body != "new" {
		t.Errorf("got %q, %v", keys, err)
	}
	if err := n.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := n.reload(Config{Origin: old.URL}); !errors.Is(err, coopcache.ErrClosed) || n.Ready() == nil {
		t.Errorf("after Close a reload gave %v", err)
	}
}
