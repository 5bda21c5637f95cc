package bench

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang/groupcache"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/transport"
)

const (
	remoteCallers = 32
	remoteKeys    = 512 // each caller has its own, so that no two calls collapse
	remoteBudget  = 256 << 20
	remoteEnv     = "COOPCACHE_BENCH_OWNER"
)

// A remoteSetup is one case, as the owner's process is told it.
type remoteSetup struct {
	library string
	size    int
	secure  bool
	group   string
}

func (s remoteSetup) secret() []byte {
	if s.secure {
		return []byte("a secret for the benchmark")
	}
	return nil
}

func remoteCheck(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// TestRemoteOwner is the second process of the remote benchmarks. It ends with its input.
func TestRemoteOwner(t *testing.T) {
	var s remoteSetup
	if _, err := fmt.Sscan(os.Getenv(remoteEnv), &s.library, &s.size, &s.secure, &s.group); err != nil {
		t.Skip("is started by a benchmark")
	}
	if s.library == "coopcache" {
		tr, err := transport.Listen(transport.Config{Secret: s.secret()})
		remoteCheck(t, err)
		_, err = cluster.New(cluster.Config{Transport: tr, Members: cluster.Addrs(tr.Addr()), MaxBytes: remoteBudget, MaxHotBytes: -1})
		remoteCheck(t, err)
		fmt.Println(tr.Addr())
	} else {
		groupcache.NewGroup(s.group, remoteBudget, groupcache.GetterFunc(func(_ context.Context, _ string, dest groupcache.Sink) error {
			return dest.SetBytes(make([]byte, s.size))
		}))
		server := httptest.NewUnstartedServer(remotePool())
		if s.secure {
			server.StartTLS()
		} else {
			server.Start()
		}
		fmt.Println(server.URL)
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// remotePool is made once, since groupcache panics on a second.
var remotePool = sync.OnceValue(func() *groupcache.HTTPPool { return groupcache.NewHTTPPoolOpts("self", nil) })

func startRemoteOwner(b *testing.B, s remoteSetup) (addr string) {
	cmd := exec.Command(os.Args[0], "-test.run=^TestRemoteOwner$")
	cmd.Env = append(os.Environ(), fmt.Sprintf("%s=%s %d %t %s", remoteEnv, s.library, s.size, s.secure, s.group))
	in, err := cmd.StdinPipe()
	remoteCheck(b, err)
	out, err := cmd.StdoutPipe()
	remoteCheck(b, err)
	remoteCheck(b, cmd.Start())
	b.Cleanup(func() { in.Close(); remoteCheck(b, cmd.Wait()) })
	line, err := bufio.NewReader(out).ReadString('\n')
	remoteCheck(b, err)
	return strings.TrimSpace(line)
}

// A remoteReader returns the size of a key's value, and counts the loads made in this process.
type remoteReader func(key string) (int, error)

// remoteClient keeps no copies, so that every read is a call.
func remoteClient(b *testing.B, s remoteSetup, addr string) *cluster.Node {
	tr, err := transport.Listen(transport.Config{Secret: s.secret()})
	remoteCheck(b, err)
	node, err := cluster.New(cluster.Config{
		Transport: tr, Members: cluster.Addrs(addr), Client: true, MaxHotBytes: -1, Logger: slog.New(slog.DiscardHandler),
	})
	remoteCheck(b, err)
	b.Cleanup(func() { node.Close(); tr.Close() })
	return node
}

func coopcacheReader(b *testing.B, s remoteSetup, addr string, loads *atomic.Int64) remoteReader {
	node := remoteClient(b, s, addr)
	load := func(context.Context, string) (coopcache.Object, error) {
		loads.Add(1)
		return coopcache.Object{Value: make([]byte, s.size)}, nil
	}
	return func(key string) (int, error) {
		obj, err := node.Fetch(context.Background(), key, load)
		return len(obj.Value), err
	}
}

func groupcacheReader(b *testing.B, s remoteSetup, addr string, loads *atomic.Int64) remoteReader {
	// With net/http's default of two idle connections, most calls would dial.
	client := &http.Transport{MaxIdleConnsPerHost: 1024, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	b.Cleanup(client.CloseIdleConnections)
	pool := remotePool()
	pool.Transport = func(context.Context) http.RoundTripper { return client }
	pool.Set(addr)
	b.Cleanup(func() { pool.Set() })
	// A budget of zero turns the local copies off.
	group := groupcache.NewGroup(s.group, 0, groupcache.GetterFunc(func(_ context.Context, _ string, dest groupcache.Sink) error {
		loads.Add(1)
		return dest.SetBytes(make([]byte, s.size))
	}))
	return func(key string) (int, error) {
		var view groupcache.ByteView
		err := group.Get(context.Background(), key, groupcache.ByteViewSink(&view))
		return view.Len(), err
	}
}

var remoteGroups atomic.Int64

// BenchmarkRemoteHit reads objects that another process holds, from 32 callers. A
// shared machine drifts, so each iteration gives each library a short turn, and the
// figures are medians over the turns. The callers' live heap sets how often the
// collector runs, so it is measured both bare and with as much as a default cache.
func BenchmarkRemoteHit(b *testing.B) {
	for _, security := range []string{"plain", "tls"} {
		for _, size := range []int{4 << 10, 100 << 10} {
			for _, heap := range []int{0, 64 << 20} {
				b.Run(fmt.Sprintf("%s/%dKB/heap=%dMiB", security, size>>10, heap>>20), func(b *testing.B) {
					live := make([]byte, heap)
					defer runtime.KeepAlive(live)
					compareRemoteHits(b, remoteSetup{size: size, secure: security == "tls", group: fmt.Sprint("remote", remoteGroups.Add(1))})
				})
			}
		}
	}
}

func compareRemoteHits(b *testing.B, s remoteSetup) {
	var loads atomic.Int64
	s.library = "coopcache"
	ours := coopcacheReader(b, s, startRemoteOwner(b, s), &loads)
	s.library = "groupcache"
	theirs := groupcacheReader(b, s, startRemoteOwner(b, s), &loads)
	remoteTurn(b, ours, s.size)
	remoteTurn(b, theirs, s.size)
	loads.Store(0)

	figures := map[string][]float64{}
	for b.Loop() {
		ourRate, ourP99 := remoteTurn(b, ours, s.size)
		theirRate, theirP99 := remoteTurn(b, theirs, s.size)
		for unit, v := range map[string]float64{
			"hits/s": ourRate, "p99-ms": ourP99, "groupcache-hits/s": theirRate, "groupcache-p99-ms": theirP99, "ratio": ourRate / theirRate,
		} {
			figures[unit] = append(figures[unit], v)
		}
	}
	if loads.Load() != 0 {
		b.Fatalf("%d reads were not remote hits", loads.Load())
	}
	b.ReportMetric(0, "ns/op")
	for unit, values := range figures {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}

// remoteTurn reads for a fifth of a second, and every key at least once.
func remoteTurn(b *testing.B, read remoteReader, size int) (perSecond, p99Millis float64) {
	times := make([][]time.Duration, remoteCallers)
	start := time.Now()
	var wg sync.WaitGroup
	for caller := range times {
		wg.Go(func() {
			keys := make([]string, remoteKeys/remoteCallers)
			for i := range keys {
				keys[i] = fmt.Sprintf("object-%02d-%04d", caller, i)
			}
			for i, last := 0, time.Since(start); i < len(keys) || last < 200*time.Millisecond; i++ {
				if got, err := read(keys[i%len(keys)]); got != size || err != nil {
					b.Errorf("read %d bytes of %d: %v", got, size, err)
					return
				}
				now := time.Since(start)
				times[caller], last = append(times[caller], now-last), now
			}
		})
	}
	wg.Wait()
	elapsed, all := time.Since(start), slices.Concat(times...)
	if b.Failed() {
		b.FailNow()
	}
	slices.Sort(all)
	return float64(len(all)) / elapsed.Seconds(), all[len(all)*99/100].Seconds() * 1000
}
