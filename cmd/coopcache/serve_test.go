//go:build unix

package main

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
)

func TestBadCommandLineNamesTheCause(t *testing.T) {
	origin := startCountingOrigin(t)
	serve := "serve -listen 127.0.0.1:0 -origin " + origin.URL
	member := serve + " -peer-listen 127.0.0.1:0 -gossip-listen 127.0.0.1:0"
	for line, cause := range map[string]string{
		"":                          "Usage",
		"sreve":                     `unknown command "sreve"`,
		"serve":                     "-origin",
		"serve -origin example.com": "want a URL",
		serve + " -memory lots":     "not a size",
		serve + " -disk-size 1GiB":  "needs -disk",
		serve + " -disk-size 1KiB -disk " + t.TempDir():                       "at least 256KiB",
		serve + " -join 127.0.0.1:1":                                          "-join needs -peer-listen",
		serve + " -peer-listen 127.0.0.1:0":                                   "needs -gossip-listen",
		serve + " -max-conns 0":                                               "at least 1",
		member + " -placer jump":                                              "want tulip",
		member + " -hash-by port":                                             "want key",
		member + " -hash-by host -placer ring":                                "needs -placer tulip",
		member + " -weight NaN":                                               "above 0",
		serve + " -listen 8080":                                               "want host:port",
		serve + " -advertise 127.0.0.1":                                       "needs -peer-listen",
		serve + " -icp-timeout 1s":                                            "needs -sibling",
		member + " -quorum all":                                               "want half",
		member + " -copies 5":                                                 "1 to 4",
		member + " -gossip-listen 0.0.0.0:0":                                  "needs a secret",
		serve + " -forward":                                                   "either",
		serve + " -allow-to 127.0.0.1":                                        "needs -forward",
		"serve -forward -allow-from 10.0.0.0/33":                              "not a network",
		"serve -forward -connect-ports 443,https":                             "not a port",
		serve + " -sibling 127.0.0.1:3128":                                    "host:http-port:icp-port",
		serve + " -icp-allow-from 127.0.0.1":                                  "needs -icp-listen",
		serve + " -access-log /no/such/log":                                   "-access-log: open",
		serve + " -backup nowhere":                                            "want host:port",
		serve + " -secret-file /no/such":                                      "no such file",
		serve + " -admin " + origin.URL[7:]:                                   "-admin: listen",
		"station -listen 0.0.0.0:0":                                           "needs a secret",
		"station -listen 127.0.0.1:0 -copies 9":                               "1 to 8",
		"station -listen 127.0.0.1:0 -secret-file " + writeSecret(t, "short"): "want 16 to",
	} {
		var stderr bytes.Buffer
		want := 2
		if slices.Contains([]string{"-access-log: open", "no such file", "-admin: listen", "want 16 to"}, cause) {
			want = 1 // the command line is good, and the machine is not
		}
		if code := run(t.Context(), strings.Fields(line), stdio{err: &stderr}); code != want || !strings.Contains(stderr.String(), cause) {
			t.Errorf("%q exited with %d and said %q; want %d and %q", line, code, &stderr, want, cause)
		}
	}
}

func TestProxyInventsNoContentType(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hinted" {
			w.WriteHeader(http.StatusEarlyHints)
		}
		w.Header()["Content-Type"] = r.URL.Query()["type"]
		w.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprint(w, "<html>an upload</html>")
	}))
	defer origin.Close()
	proxy := startProxy(t, origin.URL)
	for path, want := range map[string]string{"/": "", "/hinted": "", "/?type=text/css": "text/css"} {
		for _, method := range []string{http.MethodGet, http.MethodGet, http.MethodPost} {
			if resp, _, err := request(method, proxy.url("listen", path)); err != nil || resp.Get("Content-Type") != want {
				t.Errorf("%s %s: %v, %v; want the type %q", method, path, resp, err, want)
			}
		}
	}
}

func TestSIGTERMLetsARequestFinishAndExitsZero(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan struct{})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		close(arrived)
		<-release
		fmt.Fprint(w, "late")
	}))
	defer origin.Close()
	proxy := startProxy(t, origin.URL)
	addr, answer := proxy.addr("listen"), make(chan string)
	go func() {
		_, body, err := request(http.MethodGet, "http://"+addr)
		answer <- fmt.Sprint(string(body), err)
	}()
	<-arrived
	proxy.signal(syscall.SIGTERM)
	testenv.Eventually(t, "the port closes", func() bool {
		conn, err := net.Dial("tcp", addr)
		if err == nil {
			conn.Close()
		}
		return err != nil
	})
	if _, _, err := request(http.MethodGet, proxy.url("admin", "/healthz")); err == nil || !strings.Contains(err.Error(), "503") {
		t.Errorf("/healthz during the drain: %v", err)
	}
	close(release)
	if got := <-answer; got != "late<nil>" {
		t.Fatalf("the request under way got %q", got)
	}
	proxy.wantCleanExit()
}

func TestAdminPortPurgesByURLPathAndTag(t *testing.T) {
	origin := startCountingOrigin(t)
	proxy := startProxy(t, origin.URL)
	const path = "/1?tag=red&other=1"
	missed := func() bool {
		t.Helper()
		before := origin.requests.Load()
		if _, _, err := request(http.MethodGet, proxy.url("listen", path)); err != nil {
			t.Fatal(err)
		}
		return origin.requests.Load() > before
	}
	missed()
	for _, query := range []string{"url=" + url.QueryEscape(proxy.url("listen", path)), "url=" + url.QueryEscape(origin.URL+path), "url=" + url.QueryEscape(path), "tag=red"} {
		if missed() {
			t.Fatal("a miss before the purge")
		}
		if _, _, err := request(http.MethodPost, proxy.url("admin", "/purge?"+query)); err != nil || !missed() {
			t.Errorf("purge with %s: %v, or a hit after it", query, err)
		}
	}
	for query, cause := range map[string]string{"": "nothing to purge", "url=" + path: "escaped", "url=page": "absolute"} {
		if _, _, err := request(http.MethodPost, proxy.url("admin", "/purge?"+query)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("purge with %q: %v; want %q", query, err, cause)
		}
	}
}

func TestOriginIsAskedUnderItsOwnPathForTheClientsSite(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Host, " ", r.RequestURI, " ", r.Header.Get("X-Forwarded-For"))
	}))
	defer origin.Close()
	proxy := startProxy(t, origin.URL+"/base", "-origin-host", "site.test")
	if _, body, err := request(http.MethodGet, proxy.url("listen", "/a%2Fb?c;d")); string(body) != "site.test /base/a%2Fb?c;d 127.0.0.1" {
		t.Fatalf("the origin saw %q, %v", body, err)
	}
}

func TestOriginThatLeadsBackIsALoop(t *testing.T) {
	addr := freeAddr(t, "127.0.0.1")
	proxy := startProxy(t, "http://"+addr, "-listen", addr)
	header, _, err := request(http.MethodGet, proxy.url("listen", "/"))
	if err == nil || !strings.Contains(err.Error(), "508") || !strings.Contains(header.Get("Proxy-Status"), "loop") {
		t.Fatalf("got %v, %v", header, err)
	}
}

func TestMetricsCoverEveryPartInUse(t *testing.T) {
	origin := startCountingOrigin(t)
	stations, addrs := startStations(t, 1, "-admin", "127.0.0.1:0")
	plain := startProxy(t, origin.URL)
	full := startProxy(t, origin.URL, "-disk", t.TempDir(), "-backup", addrs[0], "-icp-listen", "127.0.0.1:0", "-access-log", "-",
		"-peer-listen", "127.0.0.1:0", "-gossip-listen", "127.0.0.1:0", "-sibling", meshAddr(startForward(t, "-icp-listen", "127.0.0.1:0")))
	origin.pass(t, 3, plain)
	origin.pass(t, 2, plain)
	for p, samples := range map[*process]string{
		plain:       "http_hits_total 2,http_misses_total 3,conns_open ,memory_bytes ",
		full:        "array_members_up 1,gossip_members 1,disk_bytes ,backup_queued 0,transport_calls_total ,icp_hits_total 0,siblings_hits_total 0,access_log_written_total 0",
		stations[0]: "station_stores_total 0,station_ring_peers 0,memory_bytes 0",
	} {
		_, page, err := request(http.MethodGet, p.url("admin", "/metrics"))
		for sample := range strings.SplitSeq(samples, ",") {
			if !strings.Contains(string(page), "\ncoopcache_"+sample) {
				t.Errorf("no %q in /metrics (%v)", sample, err)
			}
		}
		if bare := regexp.MustCompile(`# HELP coopcache\S+ See .*`).FindAll(page, -1); bare != nil {
			t.Errorf("these say nothing: %q", bare)
		}
		p.stop()
	}
}
