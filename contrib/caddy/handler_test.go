package caddycache_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
)

func TestResponseIsKeptUnderTheURLThatTheClientAskedFor(t *testing.T) {
	g := newRig(t, echoURI)
	g.load("", `
		handle_path /a/* {
			coopcache
			reverse_proxy UPSTREAM {
				header_up X-Note "from a"
			}
		}
		handle_path /b/* {
			rewrite /{header.Language}{path}
			`+proxy+`
		}`)
	for _, status := range []string{miss, hit} {
		g.want("/a/page?q=1", "/page?q=1 from a", status)
		g.want("/b/page?q=1", "/en/page?q=1", status, "Language", "en")
		g.want("/b/page?q=1", "/fr/page?q=1", status, "Language", "fr")
	}
	g.mustPurge("url=http://" + g.listen + "/b/page%3Fq=1")
	g.want("/a/page?q=1", "/page?q=1 from a", hit)
	g.want("/b/page?q=1", "/en/page?q=1", miss, "Language", "en")
	g.want("/b/page?q=1", "/fr/page?q=1", miss, "Language", "fr")

	if got := g.ask(http.MethodPost, "http://"+g.listen+"/a/page?q=1"); got.body != "/page?q=1 from a" {
		t.Errorf("POST gave %v", got)
	}
	g.want("/a/page?q=1", "/page?q=1 from a", miss)
}

func TestHitSkipsNoRuleThatRefusesARequest(t *testing.T) {
	g := newRig(t, echoURI)
	g.load("", proxy+`
		@responded header Client responded
		respond @responded 403
		@failed header Client failed
		error @failed 403
		@handled header Client handled
		handle @handled {
			respond 403
		}`)
	g.want("/page", "/page", miss)
	g.want("/page", "/page", hit)
	for _, who := range []string{"responded", "failed", "handled"} {
		if got := g.get("/page", "Client", who); got.status != http.StatusForbidden {
			t.Errorf("%s got %v", who, got)
		}
	}
}

func TestServersOnTwoPortsShareNothing(t *testing.T) {
	g, private := newRig(t, echoURI), testenv.FreeAddr(t)
	_, port, _ := strings.Cut(private, ":")
	g.load("", proxy+"}\nhttp://:"+port+" {\nrequest_header X-Note \"in private\"\n"+proxy)
	if got := g.ask(http.MethodGet, "http://"+private+"/page"); got.body != "/page in private" {
		t.Fatalf("got %v", got)
	}
	g.want("/page", "/page", miss, "Host", private)
}

func TestErrorsReachHandleErrorsWithTheirPlaceholders(t *testing.T) {
	g := newRig(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	g.load("", `
		route {
			coopcache
			vars step inside
			error /locked "no entry" 403
			file_server /missing {
				root `+t.TempDir()+`
			}
			reverse_proxy UPSTREAM
		}
		handle_errors {
			header Cache-Control max-age=3600
			respond "{err.status_code} {vars.step} {path} {upstream_hostport}"
		}`)
	const noUpstream = "{http.reverse_proxy.upstream.hostport}"
	for path, want := range map[string]string{
		"/locked":  "403 inside /locked " + noUpstream,
		"/missing": "404 inside /missing " + noUpstream,
		"/broken":  "502 inside /broken " + g.upstream.Listener.Addr().String(),
	} {
		for range 2 {
			if got := g.get(path); got.body != want || fmt.Sprint(got.status) != want[:3] {
				t.Errorf("%s gave %v, want %q", path, got, want)
			}
		}
	}
}

func TestStaleCopyStandsInForAnUpstreamThatIsDown(t *testing.T) {
	g := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=1")
		w.Header().Set("Age", "2")
		w.Header().Set("ETag", `"1"`)
		fmt.Fprint(w, "old")
	})
	const site = proxy + "handle_errors {\nrespond sorry\n}"
	wantSorry := func(path string) {
		if got := g.get(path); got.status != http.StatusBadGateway || got.body != "sorry" {
			t.Errorf("%s gave %v", path, got)
		}
	}
	g.load("", site)
	g.want("/page", "old", miss)
	g.upstream.Close()
	g.want("/page", "old", "ttl=-")
	wantSorry("/other")
	g.load("coopcache {\nstale_if_unreachable 0\n}", site)
	wantSorry("/page")
}

func TestStaleCopyStandsInForAnUpstreamsErrorWhenAskedTo(t *testing.T) {
	var broken atomic.Bool
	g := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		if broken.Load() {
			http.Error(w, "broken", http.StatusInternalServerError)
			return
		}
		w.Header().Set("Cache-Control", "max-age=1")
		w.Header().Set("Age", "2")
		fmt.Fprint(w, "old")
	})
	g.load("coopcache {\nstale_if_error 1h\n}", proxy)
	g.want("/page", "old", miss)
	broken.Store(true)
	g.want("/page", "old", "ttl=-")
}

// Every request here starts a revalidation that runs beside, and after, the handlers before the cache.
func TestPlaceholdersHoldOnBothSidesOfTheCache(t *testing.T) {
	var wrong atomic.Pointer[string]
	g := newRig(t, func(w http.ResponseWriter, r *http.Request) {
		id := strings.TrimPrefix(r.URL.Path, "/v2/")
		if note := r.Header.Get("X-Note"); note != fmt.Sprintf("%[1]s tenant-%[1]s zone /v1/%[1]s /v2/%[1]s 127.0.0.1", id) {
			wrong.Store(&note)
		}
		w.Header().Set("Cache-Control", "max-age=1, stale-while-revalidate=3600")
		w.Header().Set("Age", "2")
		w.Header().Set("X-Upstream-Saw", r.Header.Get("X-Request"))
		fmt.Fprint(w, id)
	})
	g.load("", `
		log {
			output discard
		}
		log_append tenant {vars.tenant}
		header >X-Request {http.request.uuid}
		header >X-Upstream {upstream_hostport}
		map {vars.tenant} {zone} {
			~^tenant- zone
		}
		@page path_regexp page ^/v1/(.+)$
		route @page {
			vars tenant tenant-{re.page.1}
			coopcache
			rewrite /v2/{re.page.1}
			reverse_proxy UPSTREAM {
				header_up X-Note "{re.page.1} {vars.tenant} {zone} {http.request.orig_uri} {path} {client_ip}"
				header_up X-Request {http.request.uuid}
			}
		}`)
	var all sync.WaitGroup
	for i := range 8 {
		all.Go(func() {
			id := fmt.Sprint(i)
			h := g.want("/v1/"+id, id, miss).header
			if h.Get("X-Request") != h.Get("X-Upstream-Saw") || h.Get("X-Upstream") != g.upstream.Listener.Addr().String() {
				t.Errorf("the miss had the header %v", h)
			}
			for range 25 {
				g.want("/v1/"+id, id, hit)
			}
		})
	}
	all.Wait()
	testenv.Eventually(t, "a revalidation is made", func() bool { return g.fetches.Load() > 8 })
	if note := wrong.Load(); note != nil {
		t.Errorf("the upstream was told %q", *note)
	}
}

func TestHandleBlocksStayExclusiveAcrossTheCache(t *testing.T) {
	g := newRig(t, echoURI)
	g.load("", `
		handle /page {
			request_header X-Note first
			coopcache
		}
		handle {
			request_header X-Note second
		}
		reverse_proxy UPSTREAM`)
	g.want("/page", "/page first", miss)
	g.want("/page", "/page first", hit)
}

func TestSecondDirectiveOnARequestsWayDoesNothing(t *testing.T) {
	g := newRig(t, echoURI)
	g.load("", "coopcache\n"+proxy)
	if status := g.want("/page", "/page", miss).header.Values("Cache-Status"); strings.Count(fmt.Sprint(status), "coopcache") != 1 {
		t.Errorf("Cache-Status is %q", status)
	}
	g.want("/page", "/page", hit)
}

func TestDefaultTTLStoresFilesAndEncodeCompressesHits(t *testing.T) {
	g, dir, text := newRig(t, echoURI), t.TempDir(), strings.Repeat("some words\n", 1000)
	if err := os.WriteFile(filepath.Join(dir, "page.txt"), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	g.load("", "root "+dir+"\nencode gzip\nfile_server\ncoopcache {\ndefault_ttl 1h\n}")
	g.want("/page.txt", text, miss) // the client decompresses
	g.want("/page.txt", text, miss, "Accept-Encoding", "identity")
	if err := os.Remove(filepath.Join(dir, "page.txt")); err != nil {
		t.Fatal(err)
	}
	g.want("/page.txt", text, hit)
	g.want("/page.txt", text, hit, "Accept-Encoding", "identity")
	if got := g.get("/page.txt", "Accept-Encoding", "gzip"); got.header.Get("Content-Encoding") != "gzip" || len(got.body) > len(text)/10 {
		t.Errorf("got %d bytes and %v", len(got.body), got.header)
	}
}

func TestVariantKeepsResponsesApart(t *testing.T) {
	g := newRig(t, echoURI)
	g.load("", "coopcache {\nvariant {header.X-Note}\n}\nreverse_proxy UPSTREAM")
	for _, status := range []string{miss, hit} {
		g.want("/page", "/page a", status, "X-Note", "a")
		g.want("/page", "/page b", status, "X-Note", "b")
	}
}
