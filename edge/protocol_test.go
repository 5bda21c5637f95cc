package edge

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
)

// eachProxy runs a test through a reverse and a forward proxy. A request's target starts with base.
func eachProxy(t *testing.T, origin *testOrigin, test func(n testNode, base string)) {
	t.Run("reverse", func(t *testing.T) { test(startNode(t, Config{Origin: origin.URL}), "") })
	t.Run("forward", func(t *testing.T) { test(startNode(t, forwardConfig()), origin.URL) })
}

func TestClientThatHalfClosesGetsItsAnswer(t *testing.T) {
	halfClosed := make(chan struct{})
	origin := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		<-halfClosed
		w.Header().Set("Cache-Control", r.URL.RawQuery)
		fmt.Fprint(w, "the answer")
	})
	eachProxy(t, origin, func(n testNode, base string) {
		for _, line := range []string{"GET %s/?max-age=60", "GET %s/?private", "DELETE %s/"} {
			conn := n.dial(fmt.Sprintf(line, base) + " HTTP/1.1\r\nHost: site.test\r\n\r\n")
			_ = conn.CloseWrite()
			go func() { halfClosed <- struct{}{} }()
			if all, err := io.ReadAll(conn); !strings.HasPrefix(string(all), "HTTP/1.1 200") || !strings.Contains(string(all), "the answer") {
				n.t.Errorf("%s got %q, %v", line, all, err)
			}
		}
	})
}

func TestHTTP10ClientCanTellACutBody(t *testing.T) {
	origin := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", r.URL.RawQuery)
		fmt.Fprint(w, "half")
		_ = http.NewResponseController(w).Flush()
		if r.URL.Path == "/cut" {
			panic(http.ErrAbortHandler)
		}
	})
	eachProxy(t, origin, func(n testNode, base string) {
		for _, line := range []string{"GET %s?max-age=60", "GET %s?private", "DELETE %s"} {
			for _, path := range []string{"/cut", "/whole"} {
				all, err := io.ReadAll(n.dial(fmt.Sprintf(line, base+path) + " HTTP/1.0\r\nHost: site.test\r\n\r\n"))
				if tookForWhole := err == nil && strings.Contains(string(all), " 200 "); tookForWhole != (path == "/whole") {
					n.t.Errorf("%s got %q, %v", fmt.Sprintf(line, path), all, err)
				}
			}
		}
	})
}

func echoOptions(w http.ResponseWriter, r *http.Request) {
	fmt.Fprintf(w, "origin saw %s with %q", r.RequestURI, r.Header.Get("Max-Forwards"))
}

func TestMaxForwardsIsObeyed(t *testing.T) {
	eachProxy(t, startOrigin(t, echoOptions), func(n testNode, base string) {
		for request, want := range map[string]string{
			"OPTIONS %s/a HTTP/1.1\r\nMax-Forwards: 0": "200 OK\r\nAllow: GET",
			"TRACE %s/a HTTP/1.1\r\nMax-Forwards: 0":   "405",
			"OPTIONS %s/a HTTP/1.1\r\nMax-Forwards: 3": `origin saw /a with "2"`,
			"GET %s/a HTTP/1.1\r\nMax-Forwards: 0":     `origin saw /a with "0"`,
		} {
			if got := n.raw(fmt.Sprintf(request, base) + "\r\nHost: site.test"); !strings.Contains(got, want) {
				n.t.Errorf("%q got %q; want %q", request, got, want)
			}
		}
	})
}

func TestOptionsForAWholeServerReachTheRightOne(t *testing.T) {
	origin := startOrigin(t, echoOptions)
	reverse, forward := startNode(t, Config{Origin: origin.URL + "/base"}), startNode(t, forwardConfig())
	for _, c := range []struct {
		n             testNode
		request, want string
	}{
		{reverse, "OPTIONS * HTTP/1.1", "origin saw * with"},
		{reverse, "OPTIONS * HTTP/1.1\r\nMax-Forwards: 0", "Allow: GET"},
		{reverse, "OPTIONS http://site.test HTTP/1.1", "origin saw * with"},
		{reverse, "GET * HTTP/1.1", "400"},
		{forward, "OPTIONS * HTTP/1.1", "OPTIONS, CONNECT"},
		{forward, "OPTIONS " + origin.URL + " HTTP/1.1", "origin saw * with"},
		{forward, "OPTIONS " + origin.URL + "/ HTTP/1.1", "origin saw / with"},
	} {
		if got := c.n.raw(c.request + "\r\nHost: site.test"); !strings.Contains(got, c.want) {
			t.Errorf("%q got %q; want %q", c.request, got, c.want)
		}
	}
}

func TestVariantIsChosenByTheForwardedFieldsThatTheOriginSees(t *testing.T) {
	origin := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Vary", "X-Forwarded-For")
		fmt.Fprint(w, r.Header["X-Forwarded-For"])
	})
	n := startNode(t, Config{Origin: origin.URL})
	for _, client := range []string{"127.0.0.2", "127.0.0.3", "127.0.0.2"} {
		if got := n.from(client).get("/", "X-Forwarded-For: 127.0.0.3"); got.body != "["+client+"]" {
			t.Errorf("%s got the page for %s", client, got.body)
		}
	}
	if got := origin.requests.Load(); got != 2 {
		t.Errorf("%d requests reached the origin; want one for each client", got)
	}
}

func TestRedirectKeepsAClientOnTheProxyUnderEachOfItsNames(t *testing.T) {
	origin := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		http.Redirect(w, r, "http://"+r.Host+"/dir/", http.StatusMovedPermanently)
	})
	n := startNode(t, Config{Origin: origin.URL})
	for host, want := range map[string]string{n.Addr(): "/dir/", "localhost:8080": "/dir/", "site.test": "http://site.test/dir/"} {
		if got := n.get("/dir", "Host: "+host).header.Get("Location"); got != want {
			t.Errorf("asked as %s, the proxy points to %q; want %q", host, got, want)
		}
	}
}

func TestOnlyLocationsThatClientsCannotUseAreChanged(t *testing.T) {
	for _, c := range []struct{ origin, sent, location, want string }{
		{"http://back:3000", "back:3000", "http://back:3000/a%2Fb?c=d#e", "/a%2Fb?c=d#e"},
		{"http://back", "back", "http://BACK:80", "/"},
		{"http://back", "back", "//back/a", "/a"},
		{"http://back", "back", "http://back//other.test/", "/.//other.test/"},
		{"http://back", "back", `http://back/\other.test/`, "/%5Cother.test/"},
		{"http://back", "back", "https://back/a", ""},
		{"http://back", "back", "http://back:81/a", ""},
		{"http://back", "back", "http://other.test/a", ""},
		{"http://back", "back", "a/b", ""},
		{"https://back", "back", "https://back/a", "/a"},
		{"https://back", "back", "https://back/asked", ""},
		{"http://back:3000", "site.test", "http://back:3000/a", "/a"},
		{"http://back:3000", "site.test", "http://site.test/a", ""},
		{"http://back/base/", "site.test", "https://site.test/base/a", "https://site.test/a"},
		{"http://back/base", "back", "http://back/base/a", "/a"},
		{"http://back/base", "back", "/base/a", "/a"},
		{"http://back/base", "back", "/basement", ""},
		{"http://back/base", "back", "http://other.test/base/a", ""},
	} {
		origin, _ := url.Parse(c.origin)
		h := http.Header{"Location": {c.location}}
		relocate(h, origin, &url.URL{Scheme: "http", Path: "/asked"}, c.sent, c.sent != "site.test")
		if c.want == "" {
			c.want = c.location
		}
		if got := h.Get("Location"); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
