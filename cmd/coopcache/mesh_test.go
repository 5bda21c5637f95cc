//go:build unix

package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
)

// meshAddr is how another proxy's -sibling names p.
func meshAddr(p *process) string { return p.addr("listen") + ":" + portOf(p.addr("icp-listen")) }

func TestReverseProxyGetsItsSiblingsObjectsAndOutlivesIt(t *testing.T) {
	origin := startCountingOrigin(t)
	first := startProxy(t, origin.URL, "-icp-listen", "127.0.0.1:0")
	second := startProxy(t, origin.URL, "-sibling", meshAddr(first), "-icp-timeout", "30s")
	origin.pass(t, 10, first)
	testenv.Eventually(t, "they are stored", func() bool { return first.status().HTTP.Stored == 10 })
	if misses := origin.pass(t, 15, second); misses != 5 || second.status().Siblings.Hits != 10 {
		t.Fatalf("%d requests reached the origin: %+v", misses, second.status().Siblings)
	}
	if s := first.status(); s.ICP.Hits != 10 || s.ICP.Misses != 5 || s.HTTP.Hits != 10 || s.HTTP.Misses != 10 {
		t.Fatalf("%+v, %+v", s.ICP, s.HTTP)
	}

	third := startProxy(t, origin.URL, "-sibling", meshAddr(first))
	first.signal(syscall.SIGSTOP)
	origin.pass(t, 40, third)
	if s := third.status().Siblings; s.SiblingsDown != 1 || s.Timeouts > 10 {
		t.Fatalf("with its sibling frozen: %+v", s)
	}
}

const squidConfig = `
http_port %[1]s
icp_port %[2]s
udp_incoming_address 127.0.0.2
cache_peer 127.0.0.1 sibling %[3]s %[4]s no-digest no-netdb-exchange name=coopcache
icp_query_timeout 10000
http_access allow localhost
icp_access allow localhost
access_log stdio:%[5]s/access.log
cache_log %[5]s/cache.log
pid_filename none
coredump_dir %[5]s
netdb_filename none
pinger_enable off
digest_generation off
dns_nameservers 127.0.0.2
visible_hostname squid.test
shutdown_lifetime 0 seconds
`

// startSquid returns the path of its access log.
func startSquid(t *testing.T, program, httpAddr, icpPort string, sibling *process) string {
	dir, err := os.MkdirTemp("", "squid")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	config := fmt.Appendf(nil, squidConfig, httpAddr, icpPort, portOf(sibling.addr("listen")), portOf(sibling.addr("icp-listen")), dir)
	// Started by root, Squid becomes another user before it opens its logs.
	if err := errors.Join(os.Chmod(dir, 0o777|os.ModeSticky), os.WriteFile(dir+"/squid.conf", config, 0o644)); err != nil {
		t.Fatal(err)
	}
	squid := exec.Command(program, "-N", "-n", filepath.Base(dir), "-f", dir+"/squid.conf")
	squid.Stderr = t.Output()
	if err := squid.Start(); err != nil {
		t.Fatal(err)
	}
	log := func() string { text, _ := os.ReadFile(dir + "/cache.log"); return string(text) }
	t.Cleanup(func() {
		if err := errors.Join(squid.Process.Signal(syscall.SIGTERM), squid.Wait()); err != nil || t.Failed() {
			t.Errorf("Squid: %v\n%s", err, log())
		}
	})
	testenv.Eventually(t, "Squid is serving", func() bool {
		text := log()
		return strings.Contains(text, "Accepting HTTP") && strings.Contains(text, "Accepting ICP") && strings.Contains(text, "storeLateRelease")
	})
	return dir + "/access.log"
}

func TestSquidAndCoopcacheGetSiblingHitsFromEachOther(t *testing.T) {
	program := testenv.Program(t, "squid")
	if testing.Short() {
		t.Skip("starts Squid; skipped under -short")
	}
	t.Parallel()
	// Squid ignores datagrams from its own IP address, whatever their port.
	probe, err := net.ListenPacket("udp", "127.0.0.2:0")
	if err != nil {
		t.Skipf("needs a second loopback address: %v", err)
	}
	origin, squid, squidICP := startCountingOrigin(t), freeAddr(t, "127.0.0.2"), portOf(probe.LocalAddr().String())
	log := filepath.Join(t.TempDir(), "access.log")
	proxy := startForward(t, "-icp-listen", "127.0.0.1:0", "-sibling", squid+":"+squidICP, "-icp-timeout", "10s", "-access-log", log)
	ours := proxy.addr("listen")
	probe.Close()
	squidLog := startSquid(t, program, squid, squidICP, proxy)

	for n, c := range []struct{ first, second, secondLog string }{{ours, squid, squidLog}, {squid, ours, log}} {
		fetchThrough(t, c.first, origin, n)
		fetchThrough(t, c.second, origin, n)
		if got := origin.requests.Load(); got != int64(n+1) {
			t.Fatalf("%d requests for %d objects reached the origin: %+v", got, n+1, proxy.status())
		}
		testenv.Eventually(t, "the sibling hit is in "+c.secondLog, func() bool {
			text, _ := os.ReadFile(c.secondLog)
			return strings.Contains(string(text), fmt.Sprint(origin.URL, "/", n, " - SIBLING_HIT/127.0.0."))
		})
	}
	if s := proxy.status(); s.ICP.Hits != 1 || s.Siblings.Hits != 1 {
		t.Fatalf("%+v, %+v", s.ICP, s.Siblings)
	}
}
