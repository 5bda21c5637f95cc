package edge

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func TestStaleResponseStandsInAsTheSettingsSay(t *testing.T) {
	const gone = 0 // in place of a status
	for _, c := range []struct {
		settings, control string
		failure, want     int
	}{
		{"origin: %s", "max-age=60", gone, 200},
		{"origin: %s", "max-age=60, must-revalidate", gone, 502},
		{"origin: %s", "max-age=60", 503, 503},
		{"{origin: %s, cache: {stale_if_unreachable: 0s}}", "max-age=60", gone, 502},
		{"{origin: %s, cache: {stale_if_error: 1h}}", "max-age=60", 503, 200},
		{"origin: %s", "s-maxage=60, stale-if-error=3600", 503, 503},
		{"{origin: %s, cache: {stale_despite_s_maxage: true}}", "s-maxage=60, stale-if-error=3600", 503, 200},
		{"sites: [{origins: [%s], rules: [{stale_if_error: 1h}]}]", "max-age=60", 503, 200},
		{"sites: [{origins: [%s], rules: [{stale_if_error: 1h}, {path: /page, stale_if_error: 0s}]}]", "max-age=60", 503, 503},
	} {
		var failing atomic.Bool
		origin := startOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
			if !failing.Load() {
				w.Header()["Cache-Control"], w.Header()["Age"] = []string{c.control}, []string{"120"} // stale on arrival
				w.Header().Set("Etag", `"1"`)
			} else if c.failure != gone {
				w.WriteHeader(c.failure)
			} else {
				panic(http.ErrAbortHandler)
			}
		})
		n := startNode(t, load(t, c.settings, origin.URL))
		n.get("/page")
		if failing.Store(true); n.get("/page").status != c.want {
			t.Errorf("%+v got %d", c, n.get("/page").status)
		}
	}
}

func TestForwardProxyCoversAnOutageButNotARefusal(t *testing.T) {
	origin := startOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Cache-Control"], w.Header()["Age"], w.Header()["Etag"] = []string{"max-age=60"}, []string{"120"}, []string{`"1"`}
	})
	open, guarded := forwardConfig(), Config{Forward: Forward{Enabled: true}}
	open.Store.Disk.Dir = t.TempDir()
	guarded.Store = open.Store
	request := "GET " + origin.URL + "/ HTTP/1.1\r\nHost: a"
	n := startNode(t, open)
	n.raw(request)
	origin.Close()
	if got := n.raw(request); !strings.HasPrefix(got, "HTTP/1.1 200") {
		t.Errorf("with the origin gone: %q", got)
	}
	if err := n.Close(); err != nil {
		t.Fatal(err)
	}
	if got := startNode(t, guarded).raw(request); !strings.HasPrefix(got, "HTTP/1.1 403") {
		t.Errorf("with the origin now forbidden: %q", got)
	}
}

func TestAcceptEncodingIsReducedUnlessTurnedOff(t *testing.T) {
	origin := startOrigin(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("Accept-Encoding")) })
	for setting, want := range map[string]string{"": "gzip, br", "reduce_accept_encoding: false": "br,deflate,gzip"} {
		if got := startNode(t, load(t, "{origin: %s, cache: {%s}}", origin.URL, setting)).get("/", "Accept-Encoding: br,deflate,gzip").body; got != want {
			t.Errorf("with %q the origin saw %q", setting, got)
		}
	}
}

func TestObjectSizeIsLimitedByTheNodeAndByRules(t *testing.T) {
	origin := startOrigin(t, saying(strings.Repeat("x", 2000)))
	n := startNode(t, load(t, `{cache: {max_object_size: 1KiB}, sites: [{origins: [%s], rules: [{path: "/blobs/*", max_object_size: 10GiB}]}]}`, origin.URL))
	if small, large := n.storedFor("/page"), n.storedFor("/blobs/1"); small != 0 || large != int(time.Hour.Minutes()) {
		t.Errorf("stored for %d and %d minutes", small, large)
	}
}
