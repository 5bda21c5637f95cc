//go:build unix

package main

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// startBrokenOrigin hangs up on every request.
func startBrokenOrigin(t *testing.T) *httptest.Server {
	origin := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	t.Cleanup(origin.Close)
	return origin
}

func TestOriginsFailuresAreAllCountedAndSeldomLogged(t *testing.T) {
	proxy := startProxy(t, startBrokenOrigin(t).URL)
	const requests = 30
	for range requests {
		if _, _, err := request(http.MethodGet, proxy.url("listen", "/")); err == nil || !strings.Contains(err.Error(), "502") {
			t.Fatalf("got %v", err)
		}
	}
	counted := proxy.status().Origin.Errors
	proxy.stop()
	if logged := strings.Count(proxy.logged(), "did not answer"); counted != requests || logged == 0 || logged == requests {
		t.Fatalf("counted %d and logged %d of %d", counted, logged, requests)
	}
}

func TestNoTargetLeadsOutOfTheOriginsPath(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer origin.Close()
	proxy := startProxy(t, origin.URL+"/base")
	for target, want := range map[string]string{
		"/a..b/..c?d=../e": "200", "http://site.test": "200", "/../private": "400", "/a/%2e%2E%2f../private": "400", "/..": "400", "a:private": "400", "*": "400",
	} {
		conn, err := net.Dial("tcp", proxy.addr("listen"))
		if err != nil {
			t.Fatal(err)
		}
		fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: site.test\r\n\r\n", target)
		if line, err := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(line, want) {
			t.Errorf("%s got %q, %v; want %s", target, line, err, want)
		}
		conn.Close()
	}
}
