package edge

import (
	"net/http"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
)

func TestEveryAdminRouteButHealthNeedsTheToken(t *testing.T) {
	cfg := Config{Origin: "http://127.0.0.1:1", Admin: Admin{TokenFile: writeFile(t, "token", "\uFEFFright\r\n")}}
	n := startNode(t, cfg)
	for _, route := range []string{"GET /", "GET /status", "GET /metrics", "POST /purge?tag=a"} {
		method, path, _ := strings.Cut(route, " ")
		for given, want := range map[string]int{"": 401, "Bearer": 401, "Bearer righ": 401, "Bearer right2": 401, "Basic right": 401, "Bearer right": 200, "bearer right": 200} {
			if got := n.askAdmin(method, path, "Authorization: "+given).status; got != want {
				t.Errorf("%s with %q got %d", route, given, got)
			}
		}
	}
	if n.askAdmin(http.MethodGet, "/healthz").status != 200 || n.askAdmin(http.MethodGet, "/healthz/../status").status != 401 {
		t.Error("/healthz, and it alone, must be open")
	}
	cfg.Admin.TokenFile = writeFile(t, "token", "next")
	if _, err := n.reload(cfg); err != nil || n.askAdmin(http.MethodGet, "/status", "Authorization: Bearer right").status != 401 {
		t.Errorf("after a reload the old token still works: %v", err)
	}
}

func TestOpenAdminPortBeyondLoopbackIsWarnedOf(t *testing.T) {
	for _, c := range []struct {
		addr, token string
		warns       bool
	}{{"[::]:8081", "", true}, {"10.0.0.1:8081", "", true}, {"10.0.0.1:8081", "token", false}, {"127.0.0.1:8081", "", false}, {"", "", false}} {
		var log sharedLog
		s := service{adminAddr: c.addr}
		s.start(log.logger(), nil)
		if s.setToken(c.token); strings.Contains(log.String(), "without a token") != c.warns {
			t.Errorf("%+v logged %q", c, &log)
		}
	}
}

func TestMetricsCountRequestsAndBytesBySiteAndTier(t *testing.T) {
	origin := startOrigin(t, saying("12345"))
	n := startNode(t, load(t, `
sites:
  - {hosts: a.test, origins: [%s], rules: [{path: /live, bypass: true}]}
  - {name: 'b "2"', hosts: b.test, origins: [%[1]s]}`, origin.URL))
	for _, path := range []string{"/", "/", "/", "/live"} {
		n.get(path, "Host: a.test")
	}
	n.get("/", "Host: b.test")
	n.get("/", "Host: c.test")
	for _, sample := range []string{
		`site_requests_total{site="a.test",tier="memory"} 2`, `site_sent_bytes_total{site="a.test",tier="memory"} 10`,
		`site_requests_total{site="a.test",tier="origin"} 1`, `site_sent_bytes_total{site="a.test",tier="bypass"} 5`,
		`site_responses_total{class="2xx",site="b \"2\""} 1`, `site_first_byte_seconds_count{result="hit",site="a.test"} 2`,
		`site_first_byte_seconds_bucket{result="miss",site="a.test",le="60"} 2`, `origin_misdirected_total 1`,
		`site_origin_up{origin="` + origin.URL + `",site="a.test"} 1`, `site_origin_requests_total{origin="` + origin.URL + `",site="a.test"} 2`,
	} {
		testenv.Eventually(t, sample+" is in /metrics", func() bool {
			return strings.Contains(n.askAdmin(http.MethodGet, "/metrics").body, "\ncoopcache_"+sample+"\n")
		})
	}
}
