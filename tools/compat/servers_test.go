//go:build linux

package compat

import (
	"bytes"
	"crypto/sha3"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

const host = "site.test"

// An origin serves /SIZE/NAME. A page varies by language, and has its last digit as a tag. A text varies by encoding.
type origin struct {
	*httptest.Server
	fetches atomic.Int64
}

func newOrigin(t *testing.T) *origin {
	o := &origin{}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.fetches.Add(1)
		h, path := w.Header(), r.URL.Path
		h.Set("Cache-Control", "max-age=3600")
		h.Set("ETag", `"1"`)
		if strings.Contains(path, "page") {
			h.Set("Vary", "Accept-Language")
			h.Set("Surrogate-Key", "all "+path[len(path)-1:])
		} else if strings.Contains(path, "text") {
			h.Set("Vary", "Accept-Encoding")
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(bodyOf(path)))
	}))
	t.Cleanup(o.Close)
	return o
}

func bodyOf(path string) []byte {
	size, _ := strconv.Atoi(strings.Split(path, "/")[1])
	return sha3.SumSHAKE128([]byte(path), size)
}

// sitePaths has bodies that are stored with their header, and in chunks.
func sitePaths() (paths []string) {
	for _, size := range []int{100, 30_000, 700_000} {
		for i := range 20 {
			for _, kind := range []string{"file", "page", "text"} {
				paths = append(paths, fmt.Sprintf("/%d/%s%d", size, kind, i))
			}
		}
	}
	return paths
}

func tagged(digit int) (paths []string) {
	for _, path := range sitePaths() {
		if strings.Contains(path, "page") && strings.HasSuffix(path, strconv.Itoa(digit)) {
			paths = append(paths, path)
		}
	}
	return paths
}

// sweep asks the servers in turn for the paths, checks each body, and returns how often the origin was asked.
func (o *origin) sweep(t *testing.T, paths []string, servers ...*server) int {
	t.Helper()
	before := o.fetches.Load()
	for i, path := range paths {
		if body, err := request(http.MethodGet, servers[i%len(servers)].listen, path); err != nil || !bytes.Equal(body, bodyOf(path)) {
			t.Fatalf("%s: %d wrong bytes, %v", path, len(body), err)
		}
	}
	return int(o.fetches.Load() - before)
}

var client = &http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}

func request(method, addr, path string) ([]byte, error) {
	req, err := http.NewRequest(method, "http://"+addr+path, nil)
	if err != nil {
		return nil, err
	}
	req.Host = host
	req.Header.Set("Accept-Encoding", "gzip, deflate, br, zstd") // as browsers do
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %.200s", resp.Status, body)
	}
	return body, err
}

// A server is coopcache serve with a disk, through all its restarts.
type server struct {
	t             *testing.T
	listen, admin string
	args          []string
	log           *os.File
	cmd           *exec.Cmd
}

func newServer(t *testing.T, o *origin, flags ...string) *server {
	dir := t.TempDir()
	log, err := os.Create(filepath.Join(dir, "log"))
	if err != nil {
		t.Fatal(err)
	}
	s := &server{t: t, listen: testenv.FreeAddr(t), admin: testenv.FreeAddr(t), log: log}
	s.args = append([]string{"serve", "-origin", o.URL, "-listen", s.listen, "-admin", s.admin, "-disk", filepath.Join(dir, "disk"), "-disk-size", "256MiB"}, flags...)
	t.Cleanup(func() {
		if s.cmd != nil {
			_ = s.cmd.Process.Kill() // fails if it has exited already
			_ = s.cmd.Wait()
		}
		if text, _ := os.ReadFile(log.Name()); t.Failed() {
			t.Logf("log of %q:\n%s", s.args, text)
		}
		log.Close()
	})
	return s
}

// start returns once the server is healthy.
func (s *server) start(v version, flags ...string) {
	s.t.Helper()
	cmd := exec.Command(v.command, append(s.args, flags...)...)
	cmd.Stderr, cmd.SysProcAttr = s.log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	s.cmd = cmd
	s.awaitHealth()
}

func (s *server) awaitHealth() {
	s.t.Helper()
	testenv.Eventually(s.t, "the server is healthy", func() bool {
		_, err := request(http.MethodGet, s.admin, "/healthz")
		return err == nil
	})
}

func (s *server) stop() {
	s.t.Helper()
	err := s.cmd.Process.Signal(syscall.SIGTERM)
	if err == nil {
		err = s.cmd.Wait()
	}
	if err != nil {
		s.t.Fatal("stopping:", err)
	}
}

func (s *server) ask(method, path string) []byte {
	s.t.Helper()
	body, err := request(method, s.admin, path)
	if err != nil {
		s.t.Fatalf("%s %s: %v", method, path, err)
	}
	return body
}

func (s *server) purge(query string) {
	s.t.Helper()
	s.ask(http.MethodPost, "/purge?"+query)
}

// status returns the JSON of each field of /status, by its dotted path.
func (s *server) status() map[string]string {
	fields := map[string]string{}
	var walk func(prefix string, text []byte)
	walk = func(prefix string, text []byte) {
		var object map[string]json.RawMessage
		_ = json.Unmarshal(text, &object) // any other value has no fields
		for name, value := range object {
			fields[prefix+name] = string(value)
			walk(prefix+name+".", value)
		}
	}
	walk("", s.ask(http.MethodGet, "/status"))
	return fields
}
