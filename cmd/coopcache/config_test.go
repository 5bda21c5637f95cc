//go:build unix

package main

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coopcache/coopcache/edge"
	"github.com/coopcache/coopcache/internal/testenv"
)

// writeConfig replaces a file in one step, as a reload may be reading it.
func writeConfig(t *testing.T, path, format string, args ...any) string {
	t.Helper()
	if err := os.WriteFile(path+".new", fmt.Appendf(nil, format, args...), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Rename(path+".new", path); err != nil {
		t.Fatal(err)
	}
	return path
}

// hangUp sends SIGHUP, and waits for one more line with the text.
func (p *process) hangUp(text string) {
	p.t.Helper()
	before := strings.Count(p.logged(), text)
	p.signal(syscall.SIGHUP)
	testenv.Eventually(p.t, "the log says "+text, func() bool { return strings.Count(p.logged(), text) > before })
}

func TestEveryFlagHasAKey(t *testing.T) {
	for _, o := range slices.Concat(serveOptions, commonOptions, arrayOptions, peerOptions) {
		if err := new(edge.Config).Set(o.key, ""); err != nil && strings.Contains(err.Error(), "not a key") {
			t.Errorf("-%s: %v", o.flag, err)
		}
	}
}

func TestCheckNamesAMistakeAsTheOperatorMadeIt(t *testing.T) {
	const good = "sites:\n  - origins: [http://127.0.0.1:1]\n"
	for _, c := range []struct {
		text, flags string
		status      int
		says        string
	}{
		{good, "", 0, "ok"},
		{good + "memroy: 1GiB", "", 2, `edge.yaml, line 3: unknown key "memroy"; did you mean "memory"?`},
		{good + "policy: best", "", 2, "edge.yaml, line 3: `policy` is \"best\""},
		{good + "policy: best", "-policy lru", 0, "ok"},
		{good + "policy: lru", "-policy best", 2, `check: -policy is "best"`},
	} {
		var out bytes.Buffer
		file := writeConfig(t, filepath.Join(t.TempDir(), "edge.yaml"), "%s", c.text)
		status := run(t.Context(), append([]string{"check", "-config", file}, strings.Fields(c.flags)...), stdio{out: &out, err: &out})
		if status != c.status || !strings.Contains(out.String(), c.says) {
			t.Errorf("%+v: exited with %d and said %q", c, status, &out)
		}
	}
}

func TestSIGHUPReloadsTheFileUnderTheFlags(t *testing.T) {
	origin, file := startCountingOrigin(t), filepath.Join(t.TempDir(), "edge.yaml")
	const format = "listen: '127.0.0.1:1'\nmemory: %s\nsites:\n  - origins: [http://127.0.0.1:1]\n    rules: [{set_response_headers: {X-Edition: %s}}]"
	proxy := startProxy(t, origin.URL, "-config", writeConfig(t, file, format, "8MiB", "first"))
	want := func(edition string) {
		t.Helper()
		if header, _, err := request(http.MethodGet, proxy.url("listen", "/1")); err != nil || header.Get("X-Edition") != edition || origin.requests.Load() != 1 {
			t.Fatalf("got %v, %v, after %d requests to the origin; want the %s rules", header, err, origin.requests.Load(), edition)
		}
	}
	want("first")
	writeConfig(t, file, format, "lots", "second")
	proxy.hangUp("line 2")
	want("first")
	writeConfig(t, file, format, "9MiB", "third")
	proxy.hangUp(`need a restart" keys=memory`)
	want("third")
	proxy.stop()
}

func TestVersionIsPrinted(t *testing.T) {
	var out bytes.Buffer
	if status := run(t.Context(), []string{"version"}, stdio{out: &out}); status != 0 || !strings.HasPrefix(out.String(), "coopcache "+edge.Version()+" go1") {
		t.Fatalf("exited with %d and said %q", status, &out)
	}
}
