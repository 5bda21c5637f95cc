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
	"slices"
	"strconv"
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

// TestRemoteOwner is the second process of BenchmarkRemoteHit. It ends with its input.
func TestRemoteOwner(t *testing.T) {
	var s remoteSetup
	if _, err := fmt.Sscan(os.Getenv(remoteEnv), &s.library, &s.size, &s.secure, &s.group); err != nil {
		t.Skip("is started by BenchmarkRemoteHit")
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

func coopcacheReader(b *testing.B, s remoteSetup, addr string, loads *atomic.Int64) remoteReader {
	tr, err := transport.Listen(transport.Config{Secret: s.secret()})
	remoteCheck(b, err)
	node, err := cluster.New(cluster.Config{
		Transport: tr, Members: cluster.Addrs(addr), Client: true, MaxHotBytes: -1, Logger: slog.New(slog.DiscardHandler),
	})
	remoteCheck(b, err)
	b.Cleanup(func() { node.Close(); tr.Close() })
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
	client := &http.Transport{MaxIdleConnsPerHost: 2 * remoteCallers, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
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

// BenchmarkRemoteHit reads objects that another process holds, from 32 callers.
func BenchmarkRemoteHit(b *testing.B) {
	for _, security := range []string{"plain", "tls"} {
		for _, size := range []int{4 << 10, 100 << 10} {
			for _, library := range []string{"coopcache", "groupcache"} {
				b.Run(fmt.Sprintf("%s/%dKB/%s", security, size>>10, library), func(b *testing.B) {
					s := remoteSetup{library, size, security == "tls", "remote" + strconv.FormatInt(remoteGroups.Add(1), 10)}
					connect := coopcacheReader
					if library == "groupcache" {
						connect = groupcacheReader
					}
					var loads atomic.Int64
					read := connect(b, s, startRemoteOwner(b, s), &loads)
					remoteHits(b, read, size, remoteKeys)
					loads.Store(0)
					b.ResetTimer()
					times := remoteHits(b, read, size, b.N)
					b.StopTimer()
					if loads.Load() != 0 {
						b.Fatalf("%d reads were not remote hits", loads.Load())
					}
					slices.Sort(times)
					b.ReportMetric(float64(len(times))/b.Elapsed().Seconds(), "hits/s")
					b.ReportMetric(float64(times[len(times)*99/100].Microseconds()), "p99-µs")
				})
			}
		}
	}
}

// remoteHits makes at least count reads, and returns the time of each.
func remoteHits(b *testing.B, read remoteReader, size, count int) []time.Duration {
	times := make([][]time.Duration, remoteCallers)
	var wg sync.WaitGroup
	for caller := range times {
		wg.Go(func() {
			keys := make([]string, remoteKeys/remoteCallers)
			for i := range keys {
				keys[i] = fmt.Sprintf("object-%02d-%04d", caller, i)
			}
			times[caller] = make([]time.Duration, (count+remoteCallers-1)/remoteCallers)
			for i := range times[caller] {
				began := time.Now()
				if got, err := read(keys[i%len(keys)]); got != size || err != nil {
					b.Errorf("read %d bytes of %d: %v", got, size, err)
					return
				}
				times[caller][i] = time.Since(began)
			}
		})
	}
	wg.Wait()
	return slices.Concat(times...)
}
