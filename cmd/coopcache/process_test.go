//go:build unix

package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/backupicp/icp"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/gossip"
	"github.com/coopcache/coopcache/edge/server"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

const asCommand = "COOPCACHE_TEST_AS_COMMAND"

// The test binary is also the command, so that the race detector covers both.
func TestMain(m *testing.M) {
	if os.Getenv(asCommand) == "" {
		// The parallel tests mostly wait, so more can run than there are processors.
		_ = flag.Set("test.parallel", strconv.Itoa(max(4, runtime.GOMAXPROCS(0))))
		os.Exit(m.Run())
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(3) // the test has died
	}()
	if os.Args[1] == originCommand {
		runOriginProcess()
	}
	main()
}

// A process is the command, running on its own.
type process struct {
	t      *testing.T
	cmd    *exec.Cmd
	exited chan struct{}

	mu  sync.Mutex
	log bytes.Buffer
}

func (p *process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.Write(b)
}

func (p *process) logged() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

func startProcess(t *testing.T, args ...string) *process {
	t.Helper()
	p := &process{t: t, cmd: exec.Command(os.Args[0], args...), exited: make(chan struct{})}
	p.cmd.Env = append(os.Environ(), asCommand+"=1", "GORACE=atexit_sleep_ms=0")
	p.cmd.Stderr = p
	_, err := p.cmd.StdinPipe()
	if err == nil {
		err = p.cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // the status is in ProcessState
	}()
	t.Cleanup(func() {
		p.kill()
		if log := p.logged(); t.Failed() || strings.Contains(log, "DATA RACE") {
			t.Errorf("log of %q:\n%s", args, log)
		}
	})
	return p
}

// addr waits until the process is serving, and returns what it bound for a flag.
func (p *process) addr(flag string) string {
	p.t.Helper()
	pattern := regexp.MustCompile(`is serving".* ` + flag + `=(\S+)`)
	testenv.Eventually(p.t, "the process serves or exits", func() bool {
		select {
		case <-p.exited:
			return true
		default:
			return pattern.MatchString(p.logged())
		}
	})
	match := pattern.FindStringSubmatch(p.logged())
	if match == nil {
		p.t.Fatal("the process exited before it served")
	}
	return match[1]
}

func (p *process) url(flag, path string) string { return "http://" + p.addr(flag) + path }

func (p *process) signal(s syscall.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(s); err != nil {
		p.t.Fatal(err)
	}
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // fails if it has exited already
	<-p.exited
}

func (p *process) wantCleanExit() {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(time.Minute):
		p.t.Fatal("the process did not exit")
	}
	if code := p.cmd.ProcessState.ExitCode(); code != 0 {
		p.t.Fatalf("exit status %d", code)
	}
}

// stop ends the process as an operator does.
func (p *process) stop() {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	p.wantCleanExit()
}

type status struct {
	Members []struct {
		ID, Addr string
		Weight   float64
		Down     bool
	}
	Conflicts []cluster.Conflict
	Origin    struct{ Errors int64 }
	Conns     server.Stats
	HTTP      httpcache.Stats
	Memory    store.Stats
	Disk      disk.Stats
	Backup    backupicp.TierStats
	Array     cluster.Stats
	Gossip    gossip.Stats
	Transport transport.Stats
	ICP       icp.ResponderStats
	Siblings  icp.ClientStats
}

func (p *process) status() (s status) {
	p.t.Helper()
	_, body, err := request(http.MethodGet, p.url("admin", "/status"))
	if err == nil {
		err = json.Unmarshal(body, &s)
	}
	if err != nil {
		p.t.Fatal(err)
	}
	return s
}

func startProxy(t *testing.T, origin string, args ...string) *process {
	t.Helper()
	return startProcess(t, append([]string{"serve", "-listen", "127.0.0.1:0", "-admin", "127.0.0.1:0", "-origin", origin}, args...)...)
}

// freeAddr is for a port that must be known before its process starts.
func freeAddr(t *testing.T, host string) string {
	l, err := net.Listen("tcp", host+":0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().String()
}

var testClient = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 16}}

// request fails for any status but 200.
func request(method, url string) (http.Header, []byte, error) {
	return requestBy(testClient, method, url)
}

func requestBy(client *http.Client, method, url string) (http.Header, []byte, error) {
	req, err := http.NewRequest(method, url, nil)
	if err != nil {
		return nil, nil, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s: %s", method, url, resp.Status, body)
	}
	return resp.Header, body, err
}

// A countingOrigin serves /N as 8 KiB that depend on N.
type countingOrigin struct {
	*httptest.Server
	requests atomic.Int64
}

func numberedBody(n int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%7d\n", n), 1024) }

func startCountingOrigin(t *testing.T) *countingOrigin {
	o := &countingOrigin{}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.requests.Add(1)
		n, _ := strconv.Atoi(r.URL.Path[1:])
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header()["Surrogate-Key"] = r.URL.Query()["tag"]
		_, _ = w.Write(numberedBody(n))
	}))
	t.Cleanup(o.Close)
	return o
}

// pass asks the proxies in turn for objects 0 to n-1, checks each body, and
// returns how many requests reached the origin.
func (o *countingOrigin) pass(t *testing.T, n int, proxies ...*process) int64 {
	t.Helper()
	var bases []string
	for _, p := range proxies {
		bases = append(bases, p.url("listen", "/"))
	}
	before := o.requests.Load()
	var clients errgroup.Group
	clients.SetLimit(4)
	for i := range n {
		clients.Go(func() error {
			_, body, err := request(http.MethodGet, bases[i%len(bases)]+strconv.Itoa(i))
			if err == nil && !bytes.Equal(body, numberedBody(i)) {
				err = fmt.Errorf("object %d has the wrong body", i)
			}
			return err
		})
	}
	if err := clients.Wait(); err != nil {
		t.Fatal(err)
	}
	return o.requests.Load() - before
}
