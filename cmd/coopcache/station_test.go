//go:build unix

package main

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
)

func writeSecret(t *testing.T, secret string) string {
	path := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(path, []byte(secret), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func startStations(t *testing.T, n int, args ...string) (stations []*process, addrs []string) {
	for range n {
		p := startProcess(t, append([]string{"station", "-listen", "127.0.0.1:0", "-join", strings.Join(addrs[:min(len(addrs), 1)], ",")}, args...)...)
		stations, addrs = append(stations, p), append(addrs, p.addr("listen"))
	}
	return stations, addrs
}

func awaitBackups(t *testing.T, proxy *process) {
	testenv.Eventually(t, "the backup queue is empty", func() bool { return proxy.status().Backup.Queued == 0 })
}

func TestProxyRidesOutTheDeathOfItsStations(t *testing.T) {
	objects, memory := 2000, "2MiB"
	if testing.Short() {
		objects, memory = 200, "256KiB"
	}
	origin := startCountingOrigin(t)
	stations, addrs := startStations(t, 8)
	proxy := startProxy(t, origin.URL, "-memory", memory, "-backup", addrs[0]+","+addrs[1])
	wantHits := func(when string) {
		t.Helper()
		if misses := origin.pass(t, objects, proxy); misses*100 >= int64(objects) {
			t.Fatalf("%s, %d of %d requests reached the origin: %+v", when, misses, objects, proxy.status().Backup)
		}
		awaitBackups(t, proxy)
	}
	origin.pass(t, objects, proxy)
	awaitBackups(t, proxy)
	wantHits("on the second pass")

	stations[0].kill()
	stations[1].kill()
	wantHits("with both entry stations killed")
	if s := proxy.status().Backup; s.Hits < int64(objects) {
		t.Fatalf("the hits did not come from the stations: %+v", s)
	}

	for _, p := range stations[2:] {
		p.signal(syscall.SIGSTOP)
	}
	origin.pass(t, objects, proxy)
	awaitBackups(t, proxy)
	// Every request that waited for a station made a call that timed out. So did
	// the background probes, but they are a few a second.
	before := proxy.status().Transport.Calls
	misses := origin.pass(t, objects, proxy)
	if calls := proxy.status().Transport.Calls - before; misses < int64(objects)/2 || calls > misses/2 {
		t.Fatalf("with every station frozen, %d requests to the origin made %d calls to stations", misses, calls)
	}

	for _, p := range stations[2:] {
		p.signal(syscall.SIGCONT)
	}
	stored := proxy.status().Backup.Stores
	testenv.Eventually(t, "the thawed stations take backups", func() bool {
		origin.pass(t, objects/2, proxy)
		return proxy.status().Backup.Stores > stored
	})
	for _, p := range []*process{stations[2], proxy} {
		p.stop()
	}
}

func TestWrongSecretIsNamedAndTheStationServesOn(t *testing.T) {
	origin := startCountingOrigin(t)
	stations, addrs := startStations(t, 1, "-secret-file", writeSecret(t, "the secret of this cluster\n"))
	backedBy := func(secret string) *process {
		return startProxy(t, origin.URL, "-memory", "32KiB", "-backup", addrs[0], "-secret-file", writeSecret(t, secret))
	}
	stranger := backedBy("the secret of another cluster")
	origin.pass(t, 20, stranger)
	for _, p := range []*process{stranger, stations[0]} {
		testenv.Eventually(t, "the log names the secret", func() bool { return strings.Contains(p.logged(), "same secret") })
	}

	friend := backedBy("\uFEFFthe secret of this cluster\r\n")
	origin.pass(t, 20, friend)
	awaitBackups(t, friend)
	if misses := origin.pass(t, 20, friend); misses != 0 {
		t.Fatalf("%d misses through a proxy with the right secret", misses)
	}
}

func TestStationsNeedNotHaveTheArraysSecret(t *testing.T) {
	origin, theirs := startCountingOrigin(t), writeSecret(t, "the secret of the stations")
	_, addrs := startStations(t, 1, "-secret-file", theirs)
	proxy := startProxy(t, origin.URL, "-memory", "32KiB", "-backup", addrs[0], "-backup-secret-file", theirs,
		"-peer-listen", "127.0.0.1:0", "-gossip-listen", "127.0.0.1:0", "-secret-file", writeSecret(t, "the secret of the array"))
	careless := startProxy(t, origin.URL, "-backup", addrs[0], "-secret-file", theirs, "-peer-listen", "127.0.0.1:0", "-gossip-listen", "127.0.0.1:0")
	for p, want := range map[*process]bool{proxy: false, careless: true} {
		if p.addr("listen"); strings.Contains(p.logged(), "could join") != want {
			t.Errorf("a warning of the shared secret: want %v", want)
		}
	}
	origin.pass(t, 20, proxy)
	awaitBackups(t, proxy)
	if misses := origin.pass(t, 20, proxy); misses != 0 || proxy.status().Backup.Hits == 0 {
		t.Fatalf("%d misses: %+v", misses, proxy.status().Backup)
	}
}
