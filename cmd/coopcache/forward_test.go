//go:build unix

package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/sim/trace"
)

func startForward(t *testing.T, args ...string) *process {
	t.Helper()
	return startProcess(t, append([]string{"serve", "-forward", "-listen", "127.0.0.1:0", "-admin", "127.0.0.1:0", "-allow-to", "127.0.0.1"}, args...)...)
}

// fetchThrough gets a countingOrigin's object through a forward proxy.
func fetchThrough(t *testing.T, proxyAddr string, origin *countingOrigin, n int) {
	t.Helper()
	via := &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: proxyAddr})}
	defer via.CloseIdleConnections()
	_, body, err := requestBy(&http.Client{Transport: via, Timeout: testClient.Timeout}, http.MethodGet, fmt.Sprint(origin.URL, "/", n))
	if err != nil || !bytes.Equal(body, numberedBody(n)) {
		t.Fatalf("object %d: %.40q, %v", n, body, err)
	}
}

// awaitLog returns the fields of a log's lines, once it has n of them.
func awaitLog(t *testing.T, path string, n int) (lines [][]string) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint(path, " has ", n, " lines"), func() bool {
		text, _ := os.ReadFile(path)
		lines = nil
		for line := range strings.Lines(string(text)) {
			lines = append(lines, strings.Fields(line))
		}
		return bytes.Count(text, []byte("\n")) >= n
	})
	return lines
}

func portOf(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }

func TestOnlyAReverseProxyObeysCDNCacheControl(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Cdn-Cache-Control", "max-age=3600")
	}))
	defer origin.Close()
	for proxy, wantHits := range map[*process]int64{startForward(t): 0, startProxy(t, origin.URL): 1} {
		via := &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: proxy.addr("listen")})}
		for range 2 {
			if _, _, err := requestBy(&http.Client{Transport: via, Timeout: testClient.Timeout}, http.MethodGet, origin.URL); err != nil {
				t.Fatal(err)
			}
		}
		if via.CloseIdleConnections(); proxy.status().HTTP.Hits != wantHits {
			t.Errorf("%q: %+v", proxy.cmd.Args, proxy.status().HTTP)
		}
	}
}

func TestCurlUsesTheForwardProxyForHTTPAndHTTPS(t *testing.T) {
	program := testenv.Program(t, "curl")
	origin := startCountingOrigin(t)
	secure := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "through a tunnel") }))
	defer secure.Close()
	log := filepath.Join(t.TempDir(), "access.log")
	proxy := startForward(t, "-connect-ports", portOf(secure.URL), "-access-log", log)
	curl := func(url string, want ...string) {
		t.Helper()
		out, err := exec.Command(program, "-q", "-sSik", "--noproxy", "", "-x", proxy.addr("listen"), url).CombinedOutput()
		if slices.ContainsFunc(want, func(text string) bool { return !bytes.Contains(out, []byte(text)) }) {
			t.Fatalf("curl %s: %v; want %q in\n%.600s", url, err, want, out)
		}
	}
	curl(secure.URL, "through a tunnel")
	if line := awaitLog(t, log, 1)[0]; line[3] != "TCP_TUNNEL/200" || line[6] != secure.Listener.Addr().String() || line[8] != "HIER_DIRECT/127.0.0.1" {
		t.Errorf("the tunnel was logged as %q", line)
	}
	curl(origin.URL+"/1", "fwd=uri-miss", "Via: 1.1 coopcache-", string(numberedBody(1)))
	curl(origin.URL+"/1", "coopcache; hit", "Via: 1.1 coopcache-", string(numberedBody(1)))
	if _, _, err := request(http.MethodPost, proxy.url("admin", "/purge?url="+origin.URL+"/1")); err != nil {
		t.Fatal(err)
	}
	curl(origin.URL+"/1", "fwd=uri-miss")
	proxy.stop()
}

func TestAccessLogIsReadBackAsATraceAndReopensOnSIGHUP(t *testing.T) {
	origin := startCountingOrigin(t)
	log := filepath.Join(t.TempDir(), "access.log")
	proxy := startForward(t, "-access-log", log)
	objects, results := []int{1, 2, 1}, []string{"TCP_MISS/200 HIER_DIRECT/127.0.0.1", "TCP_MISS/200 HIER_DIRECT/127.0.0.1", "TCP_MEM_HIT/200 HIER_NONE/-"}
	for i, n := range objects {
		fetchThrough(t, proxy.addr("listen"), origin, n)
		if line := awaitLog(t, log, i+1)[i]; line[3]+" "+line[8] != results[i] {
			t.Errorf("logged %q; want %s", line, results[i])
		}
	}
	if err := os.Rename(log, log+".1"); err != nil {
		t.Fatal(err)
	}
	proxy.signal(syscall.SIGHUP)
	testenv.Eventually(t, "there is a new log", func() bool { _, err := os.Stat(log); return err == nil })
	fetchThrough(t, proxy.addr("listen"), origin, 3)
	proxy.stop()
	awaitLog(t, log, 1)

	source, err := trace.Open(log+".1", trace.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer source.Close()
	var got, want []string
	for req, err := range trace.All(source) {
		got = append(got, fmt.Sprintln(req.Client, req.Key, req.Size, err))
	}
	for _, n := range objects {
		want = append(want, fmt.Sprintln("127.0.0.1", fmt.Sprint(origin.URL, "/", n), len(numberedBody(n)), nil))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("read back %q, want %q", got, want)
	}
}

func TestEventStreamAndUpgradePassThroughAsTheyHappen(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/events" {
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprint(w, "data: first\n\n")
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		} else if conn, in, err := w.(http.Hijacker).Hijack(); err == nil {
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			_, _ = io.Copy(conn, in)
		}
	}))
	t.Cleanup(origin.Close)
	log := filepath.Join(t.TempDir(), "access.log")
	for _, proxy := range []*process{startProxy(t, origin.URL), startForward(t, "-access-log", log)} {
		for _, script := range [][]string{
			{"GET " + origin.URL + "/events HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n", "data: first\n"},
			{"GET " + origin.URL + "/socket HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n", "\r\n", "echo\n", "echo\n"},
		} {
			converse(t, proxy.addr("listen"), script)
		}
		proxy.stop()
	}
	if text, _ := os.ReadFile(log); !bytes.Contains(text, []byte(" TCP_TUNNEL/101 5 GET ")) {
		t.Errorf("the upgrade was logged as\n%s", text)
	}
}

// converse takes turns to send a text and to wait for a line.
func converse(t *testing.T, addr string, script []string) {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	in := bufio.NewReader(conn)
	for turn := range slices.Chunk(script, 2) {
		fmt.Fprint(conn, turn[0])
		for line := ""; line != turn[1]; {
			if line, err = in.ReadString('\n'); err != nil {
				t.Fatalf("sent %q, and never got %q: %v", turn[0], turn[1], err)
			}
		}
	}
}
