package edge

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/edge/admin"
	"github.com/coopcache/coopcache/httpcache"
)

// misses asks for each page, written as host/path, and returns the letters of those that reach the origin.
func (n testNode) misses(origin *testOrigin, pages ...string) (letters string) {
	n.t.Helper()
	for i, page := range pages {
		host, path, _ := strings.Cut(page, "/")
		if origin.cost(func() { n.raw("GET /" + path + " HTTP/1.1\r\nHost: " + host) }) > 0 {
			letters += string(rune('a' + i))
		}
	}
	return letters
}

// purge takes a query whose values are not escaped yet, with spaces between its parameters.
func (n testNode) purge(query string, fields ...string) answer {
	n.t.Helper()
	values := url.Values{}
	for parameter := range strings.FieldsSeq(query) {
		name, value, _ := strings.Cut(parameter, "=")
		values.Add(name, value)
	}
	return n.askAdmin(http.MethodPost, "/purge?"+values.Encode(), fields...)
}

func TestPurgeMatchesWhatClientsAskFor(t *testing.T) {
	origin := startOrigin(t, saying("page"))
	n := startNode(t, load(t, `
sites:
  - {hosts: [a.test], origins: [%s], origin_host: bucket.test, rules: [{ignore_query: ["utm_*"], sort_query: true}]}
  - {hosts: ["*.b.test"], origins: [%[1]s]}
  - {origins: [%[1]s], origin_host: "inner.test:80"}`, origin.URL))
	pages := []string{"a.test/p?y=1&x=2&utm_a=3", "a.test/img/1", "www.b.test/p?y=1&x=2", "www.b.test:8080/img/1", "other.test/img/1", "a.test/k%2Fv|*", "a.test/p"}
	n.misses(origin, pages...)
	for query, want := range map[string]string{
		"url=https://a.test/p?utm_b=9&y=1&x=2": "a",
		"url=http://a.test/p?utm_b=9":          "g",
		"url=/p?y=1&x=2":                       "ac",
		"url=/img/1":                           "bde",
		"url=https://A.test:443/img/1":         "b",
		"url=https://any.test/img/1":           "e",
		"url=http://a.test/k%2Fv|*":            "f",
		"prefix=/img/":                         "bde",
		"prefix=https://a.test/img/*":          "b",
		"prefix=http://a.test/p?y=":            "ag",
		"prefix=http://any.test/":              "e",
		"host=www.b.test":                      "cd",
		"host=any.test url=/p soft=1":          "eg",
		"all=1":                                "abcdefg",
	} {
		if got := n.purge(query); got.status != http.StatusOK {
			t.Errorf("%s: %d %s", query, got.status, got.body)
		}
		if got := n.misses(origin, pages...); got != want {
			t.Errorf("%s purged %q; want %q", query, got, want)
		}
	}
}

func TestPurgeThatCannotMatchIsRefusedWhole(t *testing.T) {
	origin := startOrigin(t, saying("page"))
	n := startNode(t, load(t, `sites: [{hosts: [a.test, "*.a.test"], origins: [%s]}]`, origin.URL))
	n.misses(origin, "a.test/p")
	for query, want := range map[string]string{
		"url=http://typo.test/p": "no site", "host=typo.test": "no site", "url=/p prefix=http://typo.test/": "no site",
		"url=http://a.test/*": "prefix=", "host=*.a.test": "one name", "url=a.test/p": "absolute", "all=0": "nothing", "soft=1": "nothing",
	} {
		if got := n.purge(query); got.status != http.StatusBadRequest || !strings.Contains(got.body, want) || n.misses(origin, "a.test/p") != "" {
			t.Errorf("%s: %d %s", query, got.status, got.body)
		}
	}
}

func TestPurgeIsPassedOnOnceAndAFailureIsNamed(t *testing.T) {
	origin, token := startOrigin(t, saying("page")), writeFile(t, "token", "right")
	const sites = "{admin: {token_file: %s}, sites: [{hosts: [%s], origins: [%s]}], purge: {forward_to: [%s]}}"
	shield := startNode(t, load(t, sites, token, "a.test, b.test", origin.URL, ""))
	// The edge has only one of the sites, and passes purges back.
	edge := startNode(t, load(t, sites, token, "a.test", "http://"+shield.Addr(), "http://"+shield.AdminAddr()))
	forwardTo := func(list string) {
		if _, err := shield.reload(load(t, sites, token, "a.test, b.test", origin.URL, list)); err != nil {
			t.Fatal(err)
		}
	}
	forwardTo("http://" + edge.AdminAddr())
	pages := []string{"a.test/1", "a.test/2"}
	edge.misses(origin, pages...)
	for query, want := range map[string]string{"url=http://a.test/1": "a", "prefix=/2 soft=1": "b", "host=b.test": "", "all=1": "ab"} {
		if got := shield.purge(query, "Authorization: Bearer right"); got.status != http.StatusOK || edge.misses(origin, pages...) != want {
			t.Errorf("%s: %d %s", query, got.status, got.body)
		}
	}

	refusing := startOrigin(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) })
	forwardTo(refusing.URL + ", http://" + edge.AdminAddr())
	err := shield.Purge(t.Context(), httpcache.Selection{URL: "/1"}, httpcache.Selection{URL: "/2", Soft: true})
	if !errors.Is(err, admin.ErrNotForwarded) || !strings.Contains(err.Error(), refusing.Listener.Addr().String()+": 401") || edge.misses(origin, pages...) != "ab" {
		t.Errorf("with one edge refusing: %v", err)
	}
	if got := shield.purge("all=1", "Authorization: Bearer right"); got.status != http.StatusBadGateway {
		t.Errorf("with one edge refusing: %d %s", got.status, got.body)
	}
}

func FuzzAnyPurgeIsTranslatedWithoutLosingIt(f *testing.F) {
	for _, text := range []string{"/p?b&a", "http://u@a.test:80?utm_x#f", "https://[::1]/%zz?", "://"} {
		f.Add(text, true)
	}
	rules := []Rule{{Path: "/p*", SortQuery: new(true), IgnoreQuery: []string{"utm_*"}}}
	sites, err := Config{Sites: []Site{{Hosts: []string{"a.test"}, Origins: []string{"http://a"}, Rules: rules}, {Origins: []string{"http://b:80"}}}}.compile(&table{})
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, text string, routed bool) {
		for _, s := range []httpcache.Selection{{URL: text}, {Prefix: text}, {Host: text}} {
			if len(sites.asStored(s, routed)) == 0 {
				t.Fatalf("%+v purges nothing, and would not be refused", s)
			}
		}
	})
}
