//go:build unix

package edge

import (
	"bufio"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/coopcache/coopcache/internal/testcert"
)

func readFile(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// The program of docs/edge.md runs as it stands, but for its addresses and sizes.
func TestProductionNodeOfTheDocsRunsFromAnotherModule(t *testing.T) {
	if testing.Short() {
		t.Skip("builds a program; skipped under -short")
	}
	program := regexp.MustCompile("(?s)```go\r?\n(.*?)```").FindStringSubmatch(readFile(t, "../docs/edge.md"))[1]
	if lines := len(strings.FieldsFunc(program, func(c rune) bool { return c == '\n' || c == '\r' })); lines > 25 {
		t.Errorf("the program has %d lines that are not blank", lines)
	}
	ca, origin := testcert.NewAuthority(t), startOrigin(t, saying("page"))
	program = strings.NewReplacer("http://10.0.0.5:3000", origin.URL, `"10.0.0.2:7946"`, "", "50 << 30", "50 << 20").Replace(program)
	program = regexp.MustCompile(`10\.0\.0\.1:\d+`).ReplaceAllString(program, anyPort)
	root, _ := filepath.Abs("..")
	const module = "github.com/coopcache/coopcache"
	pair, dir := ca.Issue("example.com"), t.TempDir()
	for name, text := range map[string]string{
		"main.go": program, "go.sum": readFile(t, "../go.sum"),
		"go.mod":   strings.Replace(readFile(t, "../go.mod"), "module "+module, "module user", 1) + fmt.Sprintf("require %s v0.0.0\nreplace %[1]s => %q\n", module, root),
		"site.pem": readFile(t, pair.CertFile), "site.key": readFile(t, pair.KeyFile), "admin.token": "token", "secret": "the secret of this array",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	build := exec.Command("go", "build", "-buildvcs=false", "-o", "node")
	build.Dir = dir
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}

	cmd := exec.CommandContext(t.Context(), filepath.Join(dir, "node"))
	cmd.Dir = dir
	log, _ := cmd.StderrPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	var addrs []string
	for lines := bufio.NewScanner(log); addrs == nil; {
		if !lines.Scan() {
			t.Fatalf("the node ended: %v", cmd.Wait())
		}
		addrs = regexp.MustCompile(`is serving tls=(\S+) admin=(\S+)`).FindStringSubmatch(lines.Text())
	}
	client := testNode{t: t}.overTLS(ca, "example.com", true)
	get := func() { client.send(http.MethodGet, "https://"+addrs[1], "", "Host: example.com") }
	const token = "Authorization: Bearer token"
	get()
	client.send(http.MethodPost, "http://"+addrs[2]+"/purge?url=https://example.com/", "", token)
	get()
	get()
	metrics := client.send(http.MethodGet, "http://"+addrs[2]+"/metrics", "", token).body
	if origin.requests.Load() != 2 || !strings.Contains(metrics, "coopcache_gossip_members 1") || !strings.Contains(metrics, "coopcache_disk_puts_total") {
		t.Errorf("%d requests reached the origin, and the metrics are:\n%s", origin.requests.Load(), metrics)
	}
	_ = cmd.Process.Signal(syscall.SIGTERM)
	if err := cmd.Wait(); err != nil {
		t.Fatal(err)
	}
}
