//go:build unix

package main

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testcert"
	"github.com/coopcache/coopcache/internal/testenv"
)

const originCommand = "test-origin"

// runOriginProcess serves /KIND/SIZE/NAME as its own URL again and again, and logs each
// request. The kind "live" may not be stored.
func runOriginProcess() {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	log.Printf(`"is serving" listen=%s`, l.Addr())
	mux := http.NewServeMux()
	mux.HandleFunc("/{kind}/{size}/{name}", func(w http.ResponseWriter, r *http.Request) {
		log.Printf("fetch %s://%s%s", r.Header.Get("X-Forwarded-Proto"), r.Host, r.URL.Path)
		w.Header().Set("Cache-Control", "max-age=3600")
		if r.PathValue("kind") == "live" {
			w.Header().Set("Cache-Control", "no-store")
		}
		w.Header().Set("X-Fetched", time.Now().String())
		size, _ := strconv.Atoi(r.PathValue("size"))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(bytes.Repeat([]byte(r.Host+r.URL.Path+"\n"), size)[:size]))
	})
	log.Fatal(http.Serve(l, mux))
}

// wrkScript asks both sites for the paths in turn, and checks that each body is one URL again and again.
const wrkScript = `
local paths, turn, threads = {}, 0, {}
wrong = 0
function setup(thread) table.insert(threads, thread) end
function init(args) for path in io.lines(args[1]) do table.insert(paths, path) end end
function request()
  turn = turn + 1
  return wrk.format("GET", paths[math.floor(turn / 2) % #paths + 1], {Host = turn % 2 == 0 and "a.test" or "b.test"})
end
function response(status, headers, body)
  local line, size = body:match("^(%a%.test/%a+/(%d+)/%d+\n)")
  if status ~= 200 or not line or body ~= line:rep(math.ceil(size / #line)):sub(1, tonumber(size)) then wrong = wrong + 1 end
end
function done(summary)
  local e = summary.errors
  print(string.format("answered %d, failed %d", summary.requests, threads[1]:get("wrong") + e.connect + e.read + e.write + e.timeout))
end
`

var bothSites = []string{"a.test", "b.test"}

// twoTiers is two edges, before a shield of three members, before two origins.
type twoTiers struct {
	t                *testing.T
	dir, wrk, h2load string
	origins, edges   []*process
	shield           *processArray
}

func (c *twoTiers) writeSites(name, head, settings string, origins []*process) string {
	var urls []string
	for _, p := range origins {
		urls = append(urls, p.url("listen", ""))
	}
	for _, host := range bothSites {
		head += fmt.Sprintf("\n  - {hosts: [%s], origins: [%s], %s}", host, strings.Join(urls, ", "), settings)
	}
	return writeConfig(c.t, filepath.Join(c.dir, name), "%s", head)
}

func startTwoTiers(t *testing.T) *twoTiers {
	c := &twoTiers{t: t, dir: t.TempDir(), wrk: testenv.Program(t, "wrk"), h2load: testenv.Program(t, "h2load"), shield: &processArray{t: t}}
	c.origins = []*process{startProcess(t, originCommand), startProcess(t, originCommand)}
	file := c.writeSites("shield.yaml", "sites:", "", c.origins)
	for _, id := range []string{"a", "b", "c"} {
		c.shield.add(id, "-config", file, "-trusted-proxies", "127.0.0.1")
	}
	c.shield.settle()
	pair := testcert.NewAuthority(t).Issue(bothSites...)
	head := fmt.Sprintf("tls: {listen: '127.0.0.1:0', certificates: [{cert: %s, key: %s}]}\nsites:", pair.CertFile, pair.KeyFile)
	file = c.writeSites("edge.yaml", head, "balance: rendezvous", c.shield.members)
	c.edges = []*process{startProxy(t, "", "-config", file), startProxy(t, "", "-config", file)}
	c.writeSites("shield.yaml", fmt.Sprintf("purge: {forward_to: [%s, %s]}\nsites:", c.edges[0].url("admin", ""), c.edges[1].url("admin", "")), "", c.origins)
	for _, p := range c.shield.members {
		p.hangUp("reloaded the")
	}
	return c
}

func paths(kind string, first, n int) (list []string) {
	for i := first; i < first+n; i++ {
		list = append(list, fmt.Sprintf("/%s/%d/%d", kind, []int{500, 20_000, 300_000}[i%3], i))
	}
	return list
}

var (
	wrkResult    = regexp.MustCompile(`answered (\d+), failed 0\n`)
	h2loadResult = regexp.MustCompile(`(?s)protocol: h2\n.* (\d+) succeeded, 0 failed, 0 errored, 0 timeout.* 0 3xx, 0 4xx, 0 5xx`)
)

func (c *twoTiers) run(good *regexp.Regexp, program string, args ...string) int {
	out, err := exec.Command(program, args...).CombinedOutput()
	match := good.FindSubmatch(out)
	if err != nil || match == nil {
		c.t.Errorf("%s: %v\n%s", program, err, out)
		return 0
	}
	n, _ := strconv.Atoi(string(match[1]))
	return n
}

// underLoad has wrk and h2load ask both edges for each round's paths, from before event until after it.
func (c *twoTiers) underLoad(what string, pathsOf func(round int) []string, event func()) {
	script := writeConfig(c.t, filepath.Join(c.dir, "check.lua"), "%s", wrkScript)
	var over atomic.Bool
	var rounds, answered atomic.Int64
	var load sync.WaitGroup
	repeat := func(do func(list string, n int) int) {
		list := filepath.Join(c.t.TempDir(), "paths")
		load.Go(func() {
			for round := 0; round == 0 || !over.Load(); round++ {
				all := pathsOf(round)
				if err := os.WriteFile(list, []byte(strings.Join(all, "\n")+"\n"), 0o600); err != nil {
					c.t.Error(err)
				}
				answered.Add(int64(do(list, len(all))))
				rounds.Add(1)
			}
		})
	}
	before := c.edges[0].status().HTTP.Misses
	for i, p := range c.edges {
		plain, secure := p.url("listen", ""), "https://"+p.addr("tls")
		repeat(func(list string, _ int) int {
			return c.run(wrkResult, c.wrk, "-t1", "-c8", "-d2s", "--timeout", "60s", "-s", script, plain, "--", list)
		})
		repeat(func(list string, n int) int {
			return c.run(h2loadResult, c.h2load, "-c2", "-m4", "-n", fmt.Sprint(2*n), "-N", "60", "-B", secure, "-H", ":authority: "+bothSites[i], "-i", list)
		})
	}
	func() {
		defer load.Wait()
		defer over.Store(true)
		testenv.Eventually(c.t, "the load is under way", func() bool { return c.edges[0].status().HTTP.Misses > before+20 })
		event()
		ended := rounds.Load()
		testenv.Eventually(c.t, "the load has gone on", func() bool { return rounds.Load() >= ended+4 })
	}()
	c.t.Logf("%s: %d requests answered", what, answered.Load())
}

// fetches counts the origins' requests by URL.
func (c *twoTiers) fetches() map[string]int {
	counts := map[string]int{}
	for _, p := range c.origins {
		for _, match := range regexp.MustCompile(`fetch (\S+)`).FindAllStringSubmatch(p.logged(), -1) {
			counts[match[1]]++
		}
	}
	return counts
}

// fetchedAt returns when the origin made what an edge serves.
func (c *twoTiers) fetchedAt(edge *process, host, path string) string {
	req, _ := http.NewRequest(http.MethodGet, edge.url("listen", path), nil)
	req.Host = host
	resp, err := testClient.Do(req)
	if err != nil {
		c.t.Fatal(err)
	}
	defer resp.Body.Close()
	_, _ = io.Copy(io.Discard, resp.Body)
	return cmp.Or(resp.Header.Get("X-Fetched"), resp.Status)
}

func TestTwoTiersUnderLoadRideOutKillsAndReloads(t *testing.T) {
	if testing.Short() {
		t.Skip("loads seven processes; skipped under -short")
	}
	c := startTwoTiers(t)
	// A page over https is another object than the same page over http, so there are four of each path.
	warm := paths("page", 0, 60)
	c.underLoad("cold", func(int) []string { return warm }, func() {})
	for _, path := range warm {
		for _, host := range bothSites {
			c.fetchedAt(c.edges[0], host, path) // any that wrk did not get to
		}
	}
	testenv.Eventually(t, "the origins have logged", func() bool { return len(c.fetches()) == 4*len(warm) })
	for url, n := range c.fetches() {
		if n != 1 {
			t.Errorf("%s reached the origins %d times", url, n)
		}
	}

	// Now requests must go all the way: for what is never stored, and for new pages in each round.
	mixed := func(phase int) func(int) []string {
		return func(round int) []string {
			return slices.Concat(warm[:15], paths("live", 0, 15), paths("page", phase*100_000+round*15, 15))
		}
	}
	c.underLoad("20 reloads of every node", mixed(1), func() {
		for range 20 {
			for _, p := range slices.Concat(c.edges, c.shield.members) {
				p.hangUp("reloaded the")
			}
		}
	})
	c.underLoad("an origin is killed", mixed(2), c.origins[0].kill)
	c.underLoad("a member of the shield is killed", mixed(3), func() { c.shield.take(0).kill() })

	page := func(edge int, host string) string { return c.fetchedAt(c.edges[edge], host, warm[0]) }
	old, other := []string{page(0, "a.test"), page(1, "a.test")}, page(1, "b.test")
	if _, _, err := request(http.MethodPost, c.shield.members[1].url("admin", "/purge?url=http://a.test"+warm[0])); err != nil {
		t.Fatal(err)
	}
	if now := page(0, "a.test"); slices.Contains(old, now) || page(1, "a.test") != now || page(1, "b.test") != other {
		t.Errorf("after a purge at the shield the edges have %q and %q; before, %q", now, page(1, "a.test"), old)
	}
}
