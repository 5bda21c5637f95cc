package edge

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/edge/internal/setting"
)

const sampleFile = `listen: ":8080"
memory: 1.5GiB
disk: {dir: cache, grouping: dynamic}
limits: {drain: 0s}
sites:
  - &base
    hosts: [example.com, "*.example.com"]
    origins: ["http://10.0.0.5:3000"]
    rules:
      - path: "/assets/*"
        ttl: 7d
        bypass: no
  - <<: *base
    hosts: other.example
`

func TestFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	crlf := strings.ReplaceAll(sampleFile, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(sampleFile)
	for name, text := range map[string]string{"clean": sampleFile, "BOM and CRLF": "\uFEFF" + crlf, "UTF-16LE": little, "UTF-16BE": big} {
		path := writeFile(t, "edge.yaml", text)
		got, err := LoadConfig(path)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		site := Site{Origins: []string{"http://10.0.0.5:3000"}, Rules: []Rule{{Path: "/assets/*", TTL: new(7 * 24 * time.Hour), Bypass: new(false)}}}
		want := Config{Listen: ":8080", Sites: []Site{site, site}, Limits: Limits{Drain: new(time.Duration)}, source: got.source}
		want.Sites[0].Hosts, want.Sites[1].Hosts = []string{"example.com", "*.example.com"}, []string{"other.example"}
		want.Store.Memory, want.Store.Disk.Dir, want.Store.Disk.Grouping = 3<<29, filepath.Join(filepath.Dir(path), "cache"), "dynamic"
		if err := got.Check(); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v; these differ: %q", name, err, setting.Changed(got, want))
		}
	}
}

func checkText(t *testing.T, text string) error {
	cfg, err := LoadConfig(writeFile(t, "edge.yaml", text))
	if err != nil {
		return err
	}
	return cfg.Check()
}

func TestMistakeIsNamedWithItsLine(t *testing.T) {
	const site = "sites:\n  - origins: [http://a.test]\n"
	const rule = site + "    rules:\n      - path: /a\n"
	for text, want := range map[string]string{
		"\nlisen: :80":                                                      `line 2: unknown key "lisen"; did you mean "listen"?`,
		site + "    orign_host: a":                                          `line 3: unknown key "sites[0].orign_host"; did you mean "origin_host"?`,
		rule + "        default-ttl: 1m":                                    `line 5: unknown key "sites[0].rules[0].default-ttl"; did you mean "default_ttl"?`,
		site + "    sort_query: true":                                       `did you mean "sites[].rules[].sort_query"?`,
		"peer_listen: :1":                                                   `did you mean "array.peer_listen"?`,
		"admin: {wholly_other: 1}":                                          "want listen or token_file",
		rule + "        ttl: 60":                                            "line 5: `sites[0].rules[0].ttl`: \"60\" is not a time",
		rule + "        ttl: -1s":                                           "line 5",
		rule + "        bypass: maybe":                                      "neither true nor false",
		rule + "        compress: [gzip, br]":                               "line 5: `sites[0].rules[0].compress[1]` is \"br\"",
		rule + "        status_ttl:\n          4x: 1m":                      "line 6",
		rule + "        follow_redirects: [storage.test]":                   "want a scheme and one host",
		rule + "        set_response_headers: {Content-Length: 1}":          "may not change Content-Length",
		rule + "        set_request_headers: {X-A: \"b\\r\\nX-Forged: c\"}": "line break",
		rule + "      - path: assets/*":                                     "line 5: `sites[0].rules[1].path`",
		rule + "        bypass_cookies: session, auth":                      "line 5: `sites[0].rules[0].bypass_cookies[0]`",
		rule + "        bypass_cookies: [session=1]":                        "want one name",
		rule + "        ignore_query: fbclid,gclid":                         "line 5: `sites[0].rules[0].ignore_query[0]`",
		rule + "      - path: /a/*, /b/*":                                   "a rule for each",
		rule + "      - path: '*.{css,js}'":                                 "a rule for each",
		rule + "      - path: '*.(css|js)'":                                 "a rule for each",
		rule + "      - path:\n        ttl: 1h":                             "line 5: `sites[0].rules[1].path`: the value is empty",
		site + "admin:\n  token_file:":                                      "line 4: `admin.token_file`: the value is empty",
		site + "listen: ':80800'":                                           "line 3: `listen`",
		rule + "      - path: *.jpg":                                        "needs quotes",
		site + "    balance: random":                                        "line 3: `sites[0].balance` is \"random\"; want carp, first",
		site + "    hosts: [a.test:80]":                                     "without a scheme or a port",
		site + "    origin_tls: {ca: a.pem}":                                "needs an https origin",
		site + "  - origins: [http://b.test]":                               "line 3: `sites[1]` has no hosts",
		site + "  - {hosts: [a.test], origins: [http://b.test]}":            "caches under \"a.test\"",
		site + "    hosts: [x]\n  - {hosts: [y, X], origins: [http://b]}":   "already a host",
		"sites:\n  - origins:\n      - http://a.test\n      - b.test":       "line 4: `sites[0].origins[1]`",
		"sites:\n  - hosts: [a.test]":                                       "line 2: `sites[0].origins` is empty",
		"sites: {hosts: [a.test]}":                                          "want a list",
		site + "sites: []":                                                  "line 3: `sites`: the key is already at line 1",
		site + "memory: lots":                                               "line 3: `memory`: \"lots\" is not a size",
		site + "policy: best":                                               "line 3: `policy` is \"best\"",
		site + "array:\n  copies: 3":                                        "line 4: `array.copies` needs `array.peer_listen`",
		site + "tls: {listen: ':443'}":                                      "needs `tls.certificates`",
		site + "trusted_proxies: [10.0.0.0/33]":                             "not a network",
		site + "admin: 127.0.0.1:8081":                                      `want keys, such as "listen: ..."`,
		site + "---\nlisten: ':80'":                                         "a second document",
		"sites:\n\t- a":                                                     "line 2: not YAML",
		"sites: &loop [{<<: *loop}]":                                        "nested over",
		"":                                                                  "want either",
	} {
		if err := checkText(t, text); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave: %v\nwant: %s", text, err, want)
		}
	}
}

func TestMissingOrEmptySecretFileIsAnError(t *testing.T) {
	for text, want := range map[string]string{
		"admin: {token_file: /no/such}":                                  "line 2: `admin.token_file`",
		"admin: {token_file: " + writeFile(t, "token", " \n") + "}":      "want one line",
		"tls: {listen: ':0', certificates: [{cert: /no/such, key: /k}]}": "line 2: `tls.certificates[0].cert`",
	} {
		if err := checkText(t, "origin: http://a.test\n"+text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave: %v", text, err)
		}
	}
}

func TestFileIsLimitedInSizeAndInWhatItsAliasesMake(t *testing.T) {
	many := func(item string) string { return "[" + strings.Repeat(item+",", 200) + "]" }
	bomb := fmt.Sprintf("sites: [&s {rules: [&r {ignore_query: %s}, %s]}, %s]", many("a"), strings.Trim(many("*r"), "[]"), strings.Trim(many("*s"), "[]"))
	for text, want := range map[string]string{
		strings.Repeat("#\n", maxConfigBytes): "too large", bomb: "values", "listen: " + strings.Repeat("[", 20000): "not YAML",
	} {
		if err := checkText(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gave: %.200v; want %s", text, err, want)
		}
	}
}

func FuzzAnyFileGivesSitesOrAnError(f *testing.F) {
	f.Add(sampleFile)
	f.Add(`{"sites": [{"origins": ["https://[::1]"], "hosts": ["*.a"], "rules": [{"status_ttl": {"4xx": "1m"}, "path": "*a*"}]}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		var cfg Config
		if _, err := setting.Decode([]byte(text), "", &cfg); err != nil {
			if !errors.Is(err, coopcache.ErrConfig) {
				t.Fatal(err)
			}
			return
		}
		for i := range cfg.Sites {
			cfg.Sites[i].OriginTLS = OriginTLS{} // so that no file is read
		}
		if table, err := (Config{Sites: cfg.Sites}).compile(&table{}); err == nil && table.find(text) != nil {
			table.find(text).policyFor(&url.URL{Path: text, RawPath: text})
		}
	})
}

func TestDocsHaveEveryKey(t *testing.T) {
	page, err := os.ReadFile("../docs/config.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, key := range setting.Keys[Config]() {
		// The tables of sites and rules leave out the start of their keys.
		name := strings.TrimPrefix(strings.TrimPrefix(key, "sites[]."), "rules[].")
		if !strings.Contains(string(page), "`"+name+"`") {
			t.Errorf("docs/config.md lacks `%s`", name)
		}
	}
}
