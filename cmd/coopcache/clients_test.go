//go:build unix

package main

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

// A meter is an origin that counts the bytes of its bodies.
type meter struct {
	*httptest.Server
	sent, active atomic.Int64
}

func startMeter(t *testing.T, h http.Handler) *meter {
	m := new(meter)
	m.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m.active.Add(1)
		defer m.active.Add(-1)
		h.ServeHTTP(meteredWriter{w, &m.sent}, r)
	}))
	t.Cleanup(m.Close)
	return m
}

type meteredWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (w meteredWriter) Write(b []byte) (int, error) {
	n, err := w.ResponseWriter.Write(b)
	w.sent.Add(int64(n))
	return n, err
}

// wantNoBody runs a second client once the origin is idle, and wants it served from the cache alone.
func (m *meter) wantNoBody(t *testing.T, client func()) {
	t.Helper()
	testenv.Eventually(t, "the origin is idle", func() bool { return m.active.Load() == 0 })
	before := m.sent.Load()
	client()
	if took := m.sent.Load() - before; took != 0 || before == 0 {
		t.Errorf("the origin sent %d bytes for the first client and %d for the second, want none for the second", before, took)
	}
}

func realClient(t *testing.T, name string) string {
	if testing.Short() {
		t.Skip("runs a real client; skipped under -short")
	}
	return testenv.Program(t, name)
}

func runClient(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", program, err, out)
	}
	return string(out)
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

func serveFile(w http.ResponseWriter, r *http.Request, content io.ReadSeeker) {
	w.Header().Set("Cache-Control", "max-age=3600")
	w.Header().Set("Etag", `"1"`)
	w.Header().Set("Content-Type", "application/octet-stream")
	http.ServeContent(w, r, "", time.Time{}, content)
}

func TestClientFFmpegSeeksInAVideo(t *testing.T) {
	ffmpeg, path := realClient(t, "ffmpeg"), filepath.Join(t.TempDir(), "video.mov")
	// Uncompressed, so that it is quick to make and still 69 MB, with its index at the end.
	runClient(t, ffmpeg, "-v", "error", "-f", "lavfi", "-i", "testsrc=duration=60:size=320x240:rate=5", "-c:v", "rawvideo", path)
	video, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	origin := startMeter(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { serveFile(w, r, bytes.NewReader(video)) }))
	p := startProxy(t, origin.URL)
	frameAt := func(input, second string) string {
		return runClient(t, ffmpeg, "-v", "error", "-ss", second, "-i", input, "-frames:v", "1", "-f", "md5", "-")
	}
	watch := func() {
		for _, second := range []string{"50", "25"} {
			if got, want := frameAt(p.url("listen", "/video.mov"), second), frameAt(path, second); got != want {
				t.Errorf("the frame at %s s is %q, want %q", second, got, want)
			}
		}
	}
	watch()
	origin.wantNoBody(t, watch)
}

// A stallingReader stops at an offset until its request ends.
type stallingReader struct {
	*io.SectionReader
	at int64
	r  *http.Request
}

func (s stallingReader) Read(b []byte) (int, error) {
	if offset, _ := s.Seek(0, io.SeekCurrent); offset >= s.at {
		<-s.r.Context().Done()
		return 0, io.ErrUnexpectedEOF
	}
	return s.SectionReader.Read(b)
}

func TestClientWgetResumesAcrossARestart(t *testing.T) {
	const size = 24 << 20
	wget, dir, file := realClient(t, "wget"), t.TempDir(), randomBytes(size)
	var requests atomic.Int64
	origin := startMeter(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		content := stallingReader{io.NewSectionReader(bytes.NewReader(file), 0, size), size, r}
		if requests.Add(1) == 1 {
			content.at = size / 2
		}
		serveFile(w, r, content)
	}))
	flags := []string{"-disk", filepath.Join(dir, "cache"), "-disk-size", "256MiB", "-memory", "8MiB", "-drain", "100ms"}
	p := startProxy(t, origin.URL, flags...)
	args := func(name string) []string {
		return []string{"-q", "-c", "--no-proxy", "--tries=1", "-O", filepath.Join(dir, name), p.url("listen", "/file")}
	}
	first := exec.CommandContext(t.Context(), wget, args("first")...)
	if err := first.Start(); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "half the file has come", func() bool {
		info, err := os.Stat(filepath.Join(dir, "first"))
		return err == nil && info.Size() >= size/2-64<<10
	})
	p.stop()
	if first.Wait() == nil {
		t.Fatal("wget took half a file for the whole")
	}

	p = startProxy(t, origin.URL, flags...)
	download := func(name string) {
		runClient(t, wget, args(name)...)
		if got, err := os.ReadFile(filepath.Join(dir, name)); err != nil || !bytes.Equal(got, file) {
			t.Errorf("%s has %d bytes that are not the file; %v", name, len(got), err)
		}
	}
	download("first")
	origin.wantNoBody(t, func() { download("second") })
	if sent := origin.sent.Load(); sent > size+1<<20 {
		t.Errorf("the origin sent %d bytes of a file of %d", sent, size)
	}
}

// startRegistry runs Debian's docker-registry, and returns its URL.
func startRegistry(t *testing.T) *url.URL {
	program, dir, addr := realClient(t, "docker-registry"), t.TempDir(), testenv.FreeAddr(t)
	config := filepath.Join(dir, "config.yml")
	text := fmt.Sprintf("version: 0.1\nstorage: {filesystem: {rootdirectory: %q}}\nhttp: {addr: %q}\n", dir, addr)
	if err := os.WriteFile(config, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	registry := exec.CommandContext(t.Context(), program, "serve", config)
	if err := registry.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = registry.Wait() }) // the test's context has killed it
	testenv.Eventually(t, "the registry answers", func() bool {
		_, _, err := request(http.MethodGet, "http://"+addr+"/v2/")
		return err == nil
	})
	return &url.URL{Scheme: "http", Host: addr}
}

func TestClientPullsABlobFromARegistry(t *testing.T) {
	registry, curl, blob := startRegistry(t), realClient(t, "curl"), randomBytes(20<<20)
	origin := startMeter(t, httputil.NewSingleHostReverseProxy(registry))
	p, dir, digest := startProxy(t, origin.URL), t.TempDir(), fmt.Sprintf("sha256:%x", sha256.Sum256(blob))
	layer := filepath.Join(dir, "layer")
	if err := os.WriteFile(layer, blob, 0o600); err != nil {
		t.Fatal(err)
	}
	ask := func(args ...string) string {
		return runClient(t, curl, append([]string{"-sSf", "--noproxy", "*"}, args...)...)
	}
	upload, err := url.Parse(ask("-X", "POST", "-w", "%header{location}", p.url("listen", "/v2/app/blobs/uploads/")))
	if err != nil || upload.Host == origin.Listener.Addr().String() {
		t.Fatalf("the upload is to go to %v, want the proxy; %v", upload, err)
	}
	ask("-T", layer, p.url("listen", upload.RequestURI())+"&digest="+digest)

	pull := func() {
		target := p.url("listen", "/v2/app/blobs/"+digest)
		ask("--head", target) // as clients do, to learn the size
		if got := ask(target); got != string(blob) {
			t.Errorf("got %d bytes that are not the blob", len(got))
		}
	}
	pull()
	origin.wantNoBody(t, pull)
}
