package frameworks

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
)

// buildCaddy builds it in its own module, because Caddy needs an older quic-go than this one has.
// It has the race detector if the tests do. CADDY names one that is built already.
func buildCaddy(t *testing.T) string {
	if built := os.Getenv("CADDY"); built != "" {
		return built
	}
	info, _ := debug.ReadBuildInfo()
	race := slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	binary := filepath.Join(t.TempDir(), "caddy.exe")
	if out, err := exec.Command("go", "build", "-C", "../caddy", "-ldflags=-w", fmt.Sprint("-race=", race), "-o", binary, "./internal/testcaddy").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return binary
}

// caddyfile keeps Caddy on loopback. The snippet has handlers that use the request's variables while the cache's run.
const caddyfile = `{
	admin %[1]s
	auto_https off
	ocsp_stapling off
	default_bind 127.0.0.1
	grace_period 5s
}
(site) {
	log {
		output discard
	}
	vars tenant {host}
	map {vars.tenant} {zone} {
		default main
	}
	log_append upstream {upstream_hostport}
	header >X-Request "{http.request.uuid} {zone} {upstream_hostport}"
	%[4]s
}
http://%[2]s {
	import site
}
https://%[3]s {
	tls cert.pem key.pem
	import site
}
`

// startCaddy runs the page's recipe in front of a backend, and returns its three addresses.
func startCaddy(t *testing.T, backend *url.URL) (admin, plain, secure string) {
	admin, plain, secure = testenv.FreeAddr(t), testenv.FreeAddr(t), testenv.FreeAddr(t)
	_, recipe, _ := strings.Cut(recipes(t, "caddyfile")[0], "{")
	recipe = strings.Replace(recipe[:strings.LastIndex(recipe, "}")], "localhost:3000", backend.Host, 1)
	if !strings.Contains(recipe, backend.Host) {
		t.Fatal("the recipe has another upstream:", recipe)
	}
	cert, _ := certificate()
	dir := t.TempDir()
	for name, content := range map[string][]byte{
		"Caddyfile": fmt.Appendf(nil, caddyfile, admin, plain, secure, recipe),
		"cert.pem":  pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Certificate[0]}),
		"key.pem":   pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(cert.PrivateKey))}),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}

	log := must(os.Create(filepath.Join(dir, "log")))
	logged := func() []byte { return must(os.ReadFile(log.Name())) }
	caddy := exec.Command(buildCaddy(t), "run", "--config", "Caddyfile")
	caddy.Dir, caddy.Stderr = dir, log
	caddy.Env = append(os.Environ(), "XDG_DATA_HOME="+dir, "XDG_CONFIG_HOME="+dir)
	if err := caddy.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = caddy.Process.Kill() // fails if it has exited already
		_ = caddy.Wait()
		log.Close()
		if text := logged(); bytes.Contains(text, []byte("DATA RACE")) || bytes.Contains(text, []byte("panic")) || t.Failed() {
			t.Errorf("Caddy's log:\n%s", text)
		}
	})
	testenv.Eventually(t, "Caddy serves", func() bool {
		if bytes.Contains(logged(), []byte("Error: ")) {
			t.FailNow()
		}
		return bytes.Contains(logged(), []byte("serving initial configuration"))
	})
	return admin, plain, secure
}

func TestCaddy(t *testing.T) {
	t.Parallel()
	site := new(site)
	admin, plain, secure := startCaddy(t, site.listen(t))
	purge := func(ctx context.Context, target string) error {
		resp, err := http.DefaultClient.Do(must(http.NewRequestWithContext(ctx, http.MethodPost, "http://"+admin+"/coopcache/purge?url="+url.QueryEscape(target), nil)))
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if answer, _ := io.ReadAll(resp.Body); resp.StatusCode != http.StatusOK {
			return fmt.Errorf("%s: %s", resp.Status, answer)
		}
		return nil
	}
	_, trust := certificate()
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: trust.Clone(), ForceAttemptHTTP2: true, MaxIdleConnsPerHost: clients}}
	defer client.CloseIdleConnections()
	for name, e := range map[string]entrance{
		"http1": {base: "http://" + plain, client: client, major: 1, plain: plain},
		"http2": {base: "https://" + secure, client: client, major: 2},
		"http3": {base: "https://" + secure, client: http3Client(t, trust), major: 3},
	} {
		t.Run(name, (&suite{entrance: e, site: site, purge: purge, detached: true}).run)
	}
}
