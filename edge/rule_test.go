package edge

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
)

// obeying answers with the status in the request's X-Status, the fields in its X-Send, and its own target.
func obeying(w http.ResponseWriter, r *http.Request) {
	for _, field := range r.Header["X-Send"] {
		name, value, _ := strings.Cut(field, ": ")
		w.Header().Add(name, value)
	}
	if status, err := strconv.Atoi(r.Header.Get("X-Status")); err == nil {
		w.WriteHeader(status)
	}
	fmt.Fprint(w, r.RequestURI)
}

func startRuled(t *testing.T, handler http.HandlerFunc, rules string) (testNode, *testOrigin) {
	origin := startOrigin(t, handler)
	return startNode(t, load(t, "sites: [{origins: [%s], rules: [%s]}]", origin.URL, rules)), origin
}

const cacheable = "X-Send: Cache-Control: max-age=3600"

// storedFor returns the lifetime with which a response is stored, in minutes, or 0 if a second request is no hit.
func (n testNode) storedFor(path string, fields ...string) int {
	n.t.Helper()
	n.get(path, fields...)
	var ttl int
	_, _ = fmt.Sscanf(n.get(path, fields...).header.Get("Cache-Status"), "coopcache; hit; ttl=%d", &ttl)
	return (ttl + 59) / 60
}

func TestRulesGiveLifetimesButShareNothingPrivate(t *testing.T) {
	n, _ := startRuled(t, obeying, `
  {default_ttl: 2m},
  {path: "/assets/*", ttl: 24h, drop_set_cookie: true},
  {path: "/assets/*.map", ttl: 0},
  {path: "/status/*", status_ttl: {404: 3m, 4xx: 4m, 200: 5m, 410: 0s}},
  {path: "/api/*", bypass: true},
  {path: "/api/public", bypass: false},
  {path: "/shop*", bypass_cookies: ["cart_*"], bypass_headers: [x-preview]}`)
	const day, authorised = 24 * 60, "Authorization: Bearer x"
	for i, c := range []struct {
		path    string
		fields  []string
		minutes int
	}{
		{"/", nil, 2},
		{"/", []string{"X-Send: Last-Modified: Mon, 01 Jan 2001 00:00:00 GMT"}, 2},
		{"/", []string{cacheable}, 60},
		{"/", []string{"X-Send: Cache-Control: max-age=0"}, 0},
		{"/", []string{"X-Send: Cache-Control: no-cache"}, 0},
		{"/", []string{"X-Send: Expires: 0"}, 0},
		{"/", []string{"X-Send: Set-Cookie: a=b"}, 0},
		{"/", []string{"X-Status: 500"}, 0},
		{"/", []string{"X-Status: 302"}, 0},
		{"/assets/a/b.css", []string{cacheable}, day},
		{"/assets/a", []string{"X-Send: Cache-Control: no-cache, max-age=0"}, day},
		{"/assets/a", []string{"X-Send: Set-Cookie: a=b"}, day},
		{"/%61ssets//a", nil, day},
		{"/assets/a.map", []string{cacheable}, 0},
		{"/assets/a", []string{"X-Status: 503"}, 0},
		{"/assets/a", []string{"X-Send: Cache-Control: private, no-cache"}, 0},
		{"/assets/a", []string{"X-Send: Cache-Control: no-store"}, 0},
		{"/assets/a", []string{"X-Send: CDN-Cache-Control: private"}, 0},
		{"/assets/a", []string{"X-Send: Cache-Control: private", "X-Send: CDN-Cache-Control: max-age=0"}, 0},
		{"/assets/a", []string{authorised}, 0},
		{"/assets/a", []string{authorised, "X-Send: Cache-Control: must-revalidate"}, 0},
		{"/assets/a", []string{authorised, "X-Send: Cache-Control: public, no-cache"}, 0},
		{"/assets/../account", nil, 0},
		{"/assets/..%2faccount", nil, 0},
		{"/assets/..;/account", nil, 0},
		{"/assets%2Faccount", nil, 0},
		{"/assets/@scope%2fname", nil, day},
		{"/assets/.hidden", nil, day},
		{"/status/a", []string{"X-Status: 404"}, 3},
		{"/status/a", []string{"X-Status: 403"}, 4},
		{"/status/a", []string{cacheable}, 5},
		{"/status/a", []string{"X-Status: 410", cacheable}, 0},
		{"/api/a", []string{cacheable}, 0},
		{"//api/a", []string{cacheable}, 0},
		{"/api/public", []string{cacheable}, 60},
		{"/shop", []string{"Cookie: theme=dark"}, 2},
		{"/shop", []string{`Cookie: theme=dark; cart_7={"a": 1}`}, 0},
		{"/shop", []string{"X-Preview: 1"}, 0},
	} {
		if got := n.storedFor(fmt.Sprint(c.path, "?", i), c.fields...); got != c.minutes {
			t.Errorf("%s with %q is stored for %d minutes; want %d", c.path, c.fields, got, c.minutes)
		}
	}
	if got := n.send(http.MethodPost, "http://"+n.Addr()+"/assets/login", "", "X-Send: Set-Cookie: a=b"); got.header.Get("Set-Cookie") == "" {
		t.Error("the answer to a POST lost its cookie")
	}
}

func TestIgnoredAndReorderedParametersShareOneResponse(t *testing.T) {
	n, origin := startRuled(t, obeying, `{ignore_query: [fbclid, "utm_*"], sort_query: true}`)
	const clean = "/p?a=2&a=1&b=%zz"
	for _, path := range []string{"/p?b=%zz&a=2&fbclid=1&a=1", "/p?utm%5Fsource&a=2&&a=1&b=%zz", clean} {
		if got := n.get(path, cacheable).body; got != clean {
			t.Errorf("for %s the origin saw %s", path, got)
		}
	}
	if got := origin.requests.Load(); got != 1 {
		t.Errorf("%d requests reached the origin", got)
	}
	const dirty = "/p?fbclid=7&b=%zz&a=2&a=1"
	if got := n.send(http.MethodPost, "http://"+n.Addr()+dirty, "").body; got != dirty {
		t.Errorf("for a POST the origin saw %s", got)
	}
	if origin.cost(func() { n.get(clean, cacheable) }) != 1 {
		t.Error("the POST did not invalidate the response")
	}
}

func TestClientsReloadIsIgnoredOnlyByRule(t *testing.T) {
	n, _ := startRuled(t, obeying, `{path: /ignored, ignore_client_no_cache: true}`)
	for _, field := range []string{"Cache-Control: no-cache", "Cache-Control: max-age=0"} {
		if n.storedFor("/ignored", cacheable, field, "Pragma: no-cache") == 0 || n.storedFor("/obeyed", cacheable, field) != 0 {
			t.Errorf("with %s", field)
		}
	}
}

func TestRulesSetAndRemoveFields(t *testing.T) {
	n, origin := startRuled(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Server"], w.Header()["Surrogate-Key"] = []string{"app"}, []string{"red"}
		w.Header().Set("X-Saw", fmt.Sprint(r.Header["Authorization"], r.Header["Cookie"]))
		obeying(w, r)
	}, `
  {set_request_headers: {authorization: Bearer site}, remove_request_headers: [Cookie], hide_surrogate_keys: true,
   set_response_headers: {X-Frame-Options: DENY, X-Gone: soon, Cache-Control: max-age=5}},
  {remove_response_headers: [server, x-gone]}`)
	for _, cookie := range []string{"a=1", "a=2"} {
		h := n.get("/", cacheable, "X-Send: Vary: Cookie", "Cookie: "+cookie).header
		got := fmt.Sprint(h["X-Saw"], h["X-Frame-Options"], h["Cache-Control"], h["Server"], h["X-Gone"], h["Surrogate-Key"])
		if want := "[[Bearer site] []] [DENY] [max-age=5] [] [] []"; got != want || origin.requests.Load() != 1 {
			t.Errorf("got %s after %d requests to the origin; want %s", got, origin.requests.Load(), want)
		}
	}
	if n.askAdmin(http.MethodPost, "/purge?tag=red"); origin.cost(func() { n.get("/") }) != 1 {
		t.Error("a hidden tag did not purge")
	}
	for _, field := range []string{"X-Send: Cache-Control: private", "Authorization: Bearer user", "X-Status: 500", "X-Send: Set-Cookie: a=b"} {
		if got := n.get("/other", field).header.Get("Cache-Control"); got == "max-age=5" {
			t.Errorf("with %s, a cache in front may keep the response", field)
		}
	}
}

func TestRuleDoesNotOfferAPersonalPageToCachesInFront(t *testing.T) {
	n, _ := startRuled(t, obeying, `
  {bypass_cookies: [session], bypass_headers: [X-Preview], set_response_headers: {Cache-Control: max-age=5}},
  {path: /uncached, bypass: true}`)
	for _, path := range []string{"/", "/uncached"} {
		for field, want := range map[string]string{"Cookie: session=1": "no-cache", "X-Preview: 1": "no-cache", "Cookie: theme=dark": "max-age=5"} {
			if got := n.get(path, field, "X-Send: Cache-Control: no-cache").header.Get("Cache-Control"); got != want {
				t.Errorf("%s with %s has %q; want %q", path, field, got, want)
			}
		}
	}
}

func TestFollowedRedirectIsSharedOnlyOnTheTermsOfTheOriginThatAuthorisedIt(t *testing.T) {
	storage := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cdn-Cache-Control", "public, max-age=3600")
		w.Header().Set("Cache-Control", "public, max-age=3600")
		w.Header().Set("Etag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader("blob"))
	})
	n, _ := startRuled(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		w.Header().Set("Cache-Control", r.Header.Get("X-Control"))
		http.Redirect(w, r, storage.URL, http.StatusTemporaryRedirect)
	}, fmt.Sprintf(`{follow_redirects: [%s]}`, storage.URL))
	for i, c := range []struct {
		control  string
		stranger int
	}{{"public, no-cache", 401}, {"s-maxage=0", 401}, {"public, max-age=600", 200}} {
		path := fmt.Sprint("/", i)
		for range 2 {
			if got := n.get(path, "Authorization: Bearer x", "X-Control: "+c.control); got.body != "blob" {
				t.Errorf("under %q the user got %d %q", c.control, got.status, got.body)
			}
		}
		if got := n.get(path); got.status != c.stranger {
			t.Errorf("under %q a stranger got %d; want %d", c.control, got.status, c.stranger)
		}
	}
}

func TestOriginSeesOnlyTheKeysSpellingOfTheHost(t *testing.T) {
	n, _ := startRuled(t, func(w http.ResponseWriter, r *http.Request) {
		saying(r.Host+" "+r.Header.Get("X-Forwarded-Host"))(w, r)
	}, "")
	n.get("/", "Host: EXAMPLE.test:80")
	if got := n.get("/", "Host: example.test").body; got != "example.test example.test" {
		t.Errorf("the page that everyone gets was made for %q", got)
	}
}

func TestRedirectIsFollowedOnlyToListedOriginsAndWithoutCredentials(t *testing.T) {
	unlisted := startOrigin(t, saying("unlisted"))
	storage := startOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/loop" {
			http.Redirect(w, r, "/loop", http.StatusFound)
			return
		}
		w.Header().Set("Cache-Control", "public, max-age=3600")
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader("blob"+r.Header.Get("Authorization")+r.Header.Get("Cookie")))
	})
	n, _ := startRuled(t, obeying, fmt.Sprintf(`{follow_redirects: [%s]}`, storage.URL))
	to := func(location string, more ...string) []string {
		return append(more, "X-Status: 307", "X-Send: Location: "+location)
	}
	for path, c := range map[string]struct {
		fields []string
		want   string
		stored bool
	}{
		"/plain":      {to(storage.URL, "Cookie: a=b"), "200 blob", true},
		"/range":      {to(storage.URL, "Range: bytes=1-2", "X-Send: Cache-Control: private"), "206 lo", false},
		"/authorised": {to(storage.URL, "Authorization: Bearer x"), "200 blob", false},
		"/private":    {to(storage.URL, "X-Send: Cache-Control: private"), "200 blob", false},
		"/unlisted":   {to(unlisted.URL), "307", false},
		"/loop":       {to(storage.URL + "/loop"), "502", false},
	} {
		got := n.get(path, c.fields...)
		if stored := n.storedFor(path, c.fields...) > 0; !strings.HasPrefix(fmt.Sprint(got.status, " ", got.body), c.want) || stored != c.stored {
			t.Errorf("%s got %d %q, stored %t; want %s, %t", path, got.status, got.body, stored, c.want, c.stored)
		}
	}
	if unlisted.requests.Load() > 0 {
		t.Error("an origin that is not listed was asked")
	}
}

func decode(t *testing.T, a answer) string {
	t.Helper()
	var r io.Reader = strings.NewReader(a.body)
	var err error
	switch a.header.Get("Content-Encoding") {
	case "gzip":
		r, err = gzip.NewReader(r)
	case "zstd":
		d, _ := zstd.NewReader(r)
		defer d.Close()
		r = d
	}
	var text []byte
	if err == nil {
		text, err = io.ReadAll(r)
	}
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestTextIsCompressedOnceForEachCoding(t *testing.T) {
	var page bytes.Buffer
	for random := rand.New(rand.NewPCG(1, 2)); page.Len() < 600<<10; {
		fmt.Fprintln(&page, "line", random.Int())
	}
	n, origin := startRuled(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Etag", `"1"`)
		if r.Header.Get("If-None-Match") != `"1"` { // as the many origins that compare letter by letter
			r.Header.Del("If-None-Match")
		}
		http.ServeContent(w, r, r.URL.Path, time.Time{}, bytes.NewReader(page.Bytes()))
	}, `{compress: [zstd, gzip]}`)
	for _, c := range [][2]string{{"identity", ""}, {"gzip, zstd", "zstd"}, {"gzip", "gzip"}, {"zstd;q=0, gzip;q=0.5", "gzip"}} {
		var got answer
		n.get("/page.html", "Accept-Encoding: "+c[0])
		cost := origin.cost(func() { got = n.get("/page.html", "Accept-Encoding: "+c[0]) })
		if coding := got.header.Get("Content-Encoding"); cost != 0 || coding != c[1] || decode(t, got) != page.String() ||
			coding != "" && (len(got.body) > page.Len()*2/3 || got.header.Get("Etag") != `W/"1-`+coding+`"`) {
			t.Errorf("%q got %d bytes at a cost of %d: %v", c[0], len(got.body), cost, got.header)
		}
	}
	var got answer
	cost := origin.cost(func() { got = n.get("/page.html", "Accept-Encoding: gzip", "Cache-Control: max-age=0") })
	if cost != 1 || !strings.Contains(got.header.Get("Cache-Status"), "fwd-status=304") || decode(t, got) != page.String() {
		t.Errorf("a revalidation cost %d requests: %v", cost, got.header)
	}
	if got := n.get("/image.png", "Accept-Encoding: gzip"); got.body != page.String() {
		t.Errorf("an image was changed: %v", got.header)
	}
	if got := n.get("/cold.html", "Accept-Encoding: gzip", "Range: bytes=0-3"); got.header.Get("Content-Encoding") == "" && got.body != "line" {
		t.Errorf("a range got %q", got.body)
	}
	if got := n.get("/cold.html", "Accept-Encoding: gzip"); decode(t, got) != page.String() {
		t.Errorf("after a range, the page is not whole: %v", got.header)
	}
}

func TestCompressedStreamIsNotHeldBackAndACutOneIsNotWhole(t *testing.T) {
	heard := make(chan struct{})
	n, _ := startRuled(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		fmt.Fprint(w, "first")
		_ = http.NewResponseController(w).Flush()
		<-heard
		panic(http.ErrAbortHandler)
	}, `{compress: gzip}`)
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	resp, err := client.Get("http://" + n.Addr())
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	first := make([]byte, 5)
	_, err = io.ReadFull(resp.Body, first)
	close(heard)
	if _, cut := io.ReadAll(resp.Body); err != nil || string(first) != "first" || !resp.Uncompressed || cut == nil {
		t.Fatalf("got %q, %v, and then %v", first, err, cut)
	}
}

func FuzzCleanQueryKeepsTheRestAndIsStable(f *testing.F) {
	for _, query := range []string{"", "b=1&a=2&utm_x=3", "a&&%61=%zz&=", "utm%5f&x;y"} {
		f.Add(query)
	}
	p := &policy{ignoreQuery: []string{"utm_*"}, sortQuery: true}
	f.Fuzz(func(t *testing.T, query string) {
		clean := p.cleanQuery(query)
		if again := p.cleanQuery(clean); again != clean {
			t.Fatalf("%q became %q and then %q", query, clean, again)
		}
		for parameter := range strings.SplitSeq(query, "&") {
			if kept := slices.Contains(strings.Split(clean, "&"), parameter); parameter != "" && kept == strings.HasPrefix(parameterName(parameter), "utm_") {
				t.Fatalf("%q became %q", query, clean)
			}
		}
	})
}
