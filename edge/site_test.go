package edge

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

func TestProxysOwnNameStandsForTheOriginAndSitesStayApart(t *testing.T) {
	s := site{standIn: "origin.example:8000"}
	for host, want := range map[string]string{
		"": "origin.example:8000", "127.0.0.1:8080": "origin.example:8000", "[::1]:8080": "origin.example:8000", "LocalHost": "origin.example:8000",
		"a.example": "a.example", "web1:8080": "web1:8080",
	} {
		if got := s.keyHost(host); got != want {
			t.Errorf("keyHost(%q) = %q, want %q", host, got, want)
		}
	}
}

func TestHostChoosesTheMostSpecificSite(t *testing.T) {
	n := startNode(t, load(t, `
sites:
  - {hosts: [example.com, "*.example.com"], origins: [%s]}
  - {hosts: ["*.shop.example.com", WWW.example.com., "::1"], origins: [%s]}
`, startOrigin(t, saying("first")).URL, startOrigin(t, saying("second")).URL))
	for host, want := range map[string]string{
		"example.com": "first", "EXAMPLE.com.:8080": "first", "a.b.example.com": "first", "shop.example.com": "first",
		"www.example.com": "second", "a.shop.example.com": "second", "[::1]:80": "second",
		"badexample.com": "421", "example.com.other.test": "421", "127.0.0.1": "421", ".": "421", ".example.com": "421",
	} {
		if got := n.get("/", "Host: "+host); got.body != want && fmt.Sprint(got.status) != want {
			t.Errorf("%s got %d %q; want %s", host, got.status, got.body, want)
		}
	}
}

func TestSitesWithOneOriginHostStayApart(t *testing.T) {
	origin := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		saying(r.Host+r.URL.Path+" for "+r.Header.Get("X-Forwarded-Host"))(w, r)
	})
	n := startNode(t, load(t, `
sites:
  - {hosts: [a.test], origins: ["%s/a"], origin_host: bucket.test}
  - {hosts: [b.test], origins: ["%[1]s/b"], origin_host: bucket.test}
`, origin.URL))
	for _, name := range []string{"a", "b", "a"} {
		if got := n.get("/page", "Host: "+name+".test").body; got != fmt.Sprintf("bucket.test/%s/page for %[1]s.test", name) {
			t.Errorf("%s got %q", name, got)
		}
	}
}

// startOrigins starts origins that never let a response be cached, and echo the body after their own number.
func startOrigins(t *testing.T, n int) (origins []*testOrigin, list string) {
	var urls []string
	for i := range n {
		origins = append(origins, startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			w.Header().Set("Cache-Control", "no-store")
			fmt.Fprint(w, i, string(body))
		}))
		urls = append(urls, origins[i].URL)
	}
	return origins, strings.Join(urls, ", ")
}

func TestTurnsStayEvenWhenAnOriginDiesAndNoRequestFails(t *testing.T) {
	origins, list := startOrigins(t, 3)
	n := startNode(t, load(t, "sites: [{origins: [%s], health: {pause: 1h}}]", list))
	shares := func() string {
		got := map[string]int{}
		for range 30 {
			got[n.get("/").body]++
		}
		return fmt.Sprint(got)
	}
	if got := shares(); got != "map[0:10 1:10 2:10]" {
		t.Errorf("with all up: %s", got)
	}
	origins[1].Close()
	if got := shares(); strings.Contains(got, "coopcache") {
		t.Errorf("as one died: %s", got)
	}
	if got, stats := shares(), n.Stats().Sites[0].Origins[1]; got != "map[0:15 2:15]" || stats.Up || stats.Retries == 0 || stats.LastError == "" {
		t.Errorf("with one down: %s, %+v", got, stats)
	}
}

func TestHashedBalanceKeepsAURLAtOneOriginAndMovesOnlyADeadOnesURLs(t *testing.T) {
	for _, balance := range []string{"ring", "rendezvous", "carp"} {
		origins, list := startOrigins(t, 3)
		cfg := load(t, "sites: [{origins: [%s], balance: %s}]", list, balance)
		a, b := startNode(t, cfg), startNode(t, cfg)
		var owners string
		for i := range 90 {
			owners += a.get(fmt.Sprint("/page/", i), "Host: site.test").body
		}
		origins[0].Close()
		for i, was := range strings.Split(owners, "") {
			if got := b.get(fmt.Sprint("/page/", i), "Host: site.test"); got.status != http.StatusOK || was != "0" && got.body != was {
				t.Fatalf("under %s, page %d went from %s to %q", balance, i, was, got.body)
			}
		}
		for _, origin := range "012" {
			if !strings.ContainsRune(owners, origin) {
				t.Errorf("under %s the owners are %s", balance, owners)
			}
		}
	}
}

func TestOnlySafeOrUnsentRequestsAreRepeated(t *testing.T) {
	spares, spare := startOrigins(t, 1)
	gone := startOrigin(t, nil)
	gone.Close()
	for name, c := range map[string]struct {
		first    *testOrigin
		postCost int64
	}{
		"refuses":  {gone, 1},
		"hangs up": {startOrigin(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }), 0},
		"says 503": {startOrigin(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }), 0},
		"is silent": {startOrigin(t, func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			<-r.Context().Done()
		}), 0},
	} {
		n := startNode(t, load(t, "sites: [{origins: [%s, %s], balance: first, response_timeout: 1s, health: {pause: 1ns}}]", c.first.URL, spare))
		if got := n.get("/"); got.body != "0" {
			t.Errorf("a GET whose origin %s got %d %q", name, got.status, got.body)
		}
		var got answer
		cost := spares[0].cost(func() { got = n.send(http.MethodPost, "http://"+n.Addr(), " upload") })
		if cost != c.postCost || (got.body == "0 upload") != (cost == 1) {
			t.Errorf("a POST whose origin %s was repeated %d times, and got %q", name, cost, got.body)
		}
	}
}

func TestSmallBodyThatIsCutComesFromAnotherOrigin(t *testing.T) {
	cutting := startOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "5")
		fmt.Fprint(w, "wh")
	})
	n := startNode(t, load(t, "sites: [{origins: [%s, %s], balance: first}]", cutting.URL, startOrigin(t, saying("whole")).URL))
	if got := n.get("/").body; got != "whole" {
		t.Fatalf("got %q", got)
	}
}

func TestLargeBodyThatIsCutGoesOnFromAnotherOriginOnlyIfItIsTheSame(t *testing.T) {
	file := strings.Repeat("0123456789", 30000)
	serving := func(content, tag string, cutAt int) *testOrigin {
		return startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "no-store")
			if tag != "" {
				w.Header().Set("Etag", tag)
			}
			http.ServeContent(w, r, "file.txt", time.Time{}, io.NewSectionReader(strings.NewReader(content[:cutAt]), 0, int64(len(content))))
		})
	}
	for name, c := range map[string]struct {
		tag   string
		spare *testOrigin
		whole bool
	}{
		"by a range":          {`"1"`, serving(strings.Repeat("-", 100000)+file[100000:], `"1"`, len(file)), true},
		"from the start":      {"", serving(file, "", len(file)), true},
		"with another tag":    {`"1"`, serving(file, `"2"`, len(file)), false},
		"with another start":  {"", serving("-"+file[1:], "", len(file)), false},
		"with another length": {"", serving(file+"-", "", len(file)+1), false},
	} {
		n := startNode(t, load(t, "sites: [{origins: [%s, %s, %s], balance: first}]", serving(file, c.tag, 100000).URL, serving(file, c.tag, 200000).URL, c.spare.URL))
		resp, err := n.client.Get("http://" + n.Addr())
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		if (err == nil) != c.whole || !strings.HasPrefix(file, string(got)) {
			t.Errorf("%s: got %d bytes, %v", name, len(got), err)
		}
	}
}

func TestChecksEndWhenAReloadRemovesTheirOrigin(t *testing.T) {
	removed, kept := startOrigin(t, saying("")), startOrigin(t, saying(""))
	const format = "sites: [{origins: [%s], health: {path: /, interval: 10ms}}]"
	n := startNode(t, load(t, format, removed.URL))
	testenv.Eventually(t, "the origin is checked", func() bool { return removed.requests.Load() > 0 })
	if _, err := n.reload(load(t, format, kept.URL)); err != nil {
		t.Fatal(err)
	}
	cost := removed.cost(func() {
		testenv.Eventually(t, "the new origin is checked", func() bool { return kept.requests.Load() > 10 })
	})
	if cost > 1 { // one may have been on its way
		t.Fatalf("%d more checks reached the origin that was removed", cost)
	}
}

func TestHealthChecksTakeAnOriginOutAndBringItBack(t *testing.T) {
	var sick atomic.Bool
	first := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/healthz" && (sick.Load() || r.Host != "site.test") {
			w.WriteHeader(http.StatusInternalServerError)
		}
		fmt.Fprint(w, "first")
	})
	_, spare := startOrigins(t, 1)
	cfg := load(t, "sites: [{hosts: site.test, origins: [%s, %s], balance: first, health: {path: /healthz, interval: 10ms, timeout: 1m}}]", first.URL, spare)
	n := startNode(t, cfg)
	for _, want := range []string{"first", "0", "first"} {
		sick.Store(want != "first")
		testenv.Eventually(t, "requests go to "+want, func() bool { return n.get("/", "Host: site.test").body == want })
		if _, err := n.reload(cfg); err != nil || n.get("/", "Host: site.test").body != want {
			t.Fatalf("a reload forgot the origins' health: %v", err)
		}
	}
}

func TestOriginsThatAreAllDownAreStillTried(t *testing.T) {
	var status atomic.Int64
	handler := func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(status.Load())) }
	n := startNode(t, load(t, "sites: [{origins: [%s, %s], health: {failures: 1, pause: 1h}}]", startOrigin(t, handler).URL, startOrigin(t, handler).URL))
	for _, want := range []int{503, 503, 200} {
		if status.Store(int64(want)); n.get("/").status != want {
			t.Fatalf("want %d", want)
		}
	}
}

func TestHooksRouteAndChangeRequestsAndResponses(t *testing.T) {
	echo := func(name string) *testOrigin {
		return startOrigin(t, func(w http.ResponseWriter, r *http.Request) { saying(name+" "+r.Header.Get("X-Added"))(w, r) })
	}
	stable, canary := echo("stable"), echo("canary")
	n := startNode(t, Config{
		Sites: []Site{{Origins: []string{stable.URL}}, {Name: "canary", Origins: []string{canary.URL}}},
		Hooks: Hooks{
			Route:    func(r *http.Request) string { return r.Header.Get("X-Site") },
			Key:      func(u *url.URL) string { return strings.ToLower(u.String()) },
			Request:  func(r *http.Request) { r.Header.Set("X-Added", "hooked") },
			Response: func(resp *http.Response) error { resp.Header.Set("X-Stored", "yes"); return nil },
			Deliver:  func(r *http.Request, _ int, h http.Header) { h.Set("X-Path", r.URL.Path) },
		},
	})
	for _, path := range []string{"/page", "/PAGE"} {
		for site, want := range map[string]string{"": "stable hooked", "canary": "canary hooked"} {
			if got := n.get(path, "X-Site: "+site); got.body != want || got.header.Get("X-Stored") != "yes" || got.header.Get("X-Path") != path {
				t.Errorf("%s at %q got %+v", path, site, got)
			}
		}
	}
	if stable.requests.Load() != 1 || canary.requests.Load() != 1 || n.get("/", "X-Site: unknown").status != http.StatusMisdirectedRequest {
		t.Errorf("want one request at each origin, and 421 for a site that is not there")
	}
}
