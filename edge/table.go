package edge

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/internal/upstream"
	"github.com/coopcache/coopcache/internal/textfile"
)

const (
	maxPEMBytes   = 4 << 20
	maxTokenBytes = 4 << 10
)

// A table is all that a reload replaces. It never changes, so a request reads it
// without a lock, and keeps the one that it began with.
type table struct {
	byHost   map[string]*site // a wildcard is under its suffix, such as ".example.com"
	fallback *site            // nil if every site has hosts
	trusted  []netip.Prefix

	sites        []*site
	byName       map[string]*site
	transports   map[upstream.Spec]*upstream.Transport
	certificates certificates
	adminToken   string
	purgeTo      []*url.URL
	purgeToken   string
}

// A builder makes a table, and reuses what it can of the last.
type builder struct {
	*table
	last     *table
	logger   *slog.Logger
	files    map[string]string  // those read so far, since many sites may name one
	ruleSets map[string]ruleSet // by their rules as JSON
}

// compile checks all of c, and reads the files that it names.
func (c Config) compile(last *table) (*table, error) {
	b := &builder{last: last, logger: cmp.Or(c.Logger, slog.Default()), files: map[string]string{}, ruleSets: map[string]ruleSet{}, table: &table{
		trusted: slices.Clone(c.TrustedProxies), byHost: map[string]*site{}, byName: map[string]*site{}, transports: map[upstream.Spec]*upstream.Transport{},
	}}
	for _, step := range []func(Config) error{b.addSites, Config.checkFixed, b.addCertificates, b.addAdmin} {
		if err := step(c); err != nil {
			return nil, c.source.locate(err)
		}
	}
	return b.table, nil
}

// allSites returns c.Sites with Origin and OriginHost applied.
func (c Config) allSites() ([]Site, error) {
	sites := slices.Clone(c.Sites)
	i := slices.IndexFunc(sites, func(s Site) bool { return len(s.Hosts) == 0 })
	if c.Origin != "" {
		if _, err := parseOrigin(c.Origin); err != nil {
			return nil, setting.Errorf("`origin`: %w", err)
		}
		if i < 0 {
			i, sites = len(sites), append(sites, Site{})
		}
		sites[i].Origins = []string{c.Origin}
	}
	switch {
	case (len(sites) > 0) == c.Forward.Enabled:
		return nil, setting.Errorf("want either `origin` or `sites`, or else `forward.enabled`")
	case c.Forward.Enabled && len(c.TrustedProxies) > 0:
		return nil, setting.Errorf("`trusted_proxies` is for a reverse proxy, not with `forward.enabled`")
	case c.OriginHost != "" && i < 0:
		return nil, setting.Errorf("`origin_host` needs `origin`")
	case c.OriginHost != "":
		sites[i].OriginHost = c.OriginHost
	}
	return sites, checkOriginHost("origin_host", c.OriginHost)
}

func (b *builder) addSites(c Config) error {
	sites, err := c.allSites()
	if err != nil {
		return err
	}
	if c.Forward.Enabled {
		b.add(cmp.Or(b.last.byName[forwardSite], &site{name: forwardSite, traffic: new(traffic)}))
	}
	for i, cfg := range sites {
		key := fmt.Sprintf("sites[%d]", i)
		s, err := b.compileSite(key, cfg)
		if err == nil {
			err = b.addHosts(key, s)
		}
		switch {
		case err != nil:
			return err
		case len(s.hosts) == 0 && b.fallback == nil:
			b.fallback = s
		case len(s.hosts) == 0 && c.Hooks.Route == nil:
			return setting.Errorf("`%s` has no hosts, and an earlier site already takes every other host", key)
		}
		if b.byName[s.name] != nil {
			return setting.Errorf("`%s.name`: another site is named %q", key, s.name)
		}
		b.add(s)
	}
	// Two sites' responses would be cached under one host.
	if s := b.fallback; s != nil && b.find(s.standIn) != s {
		return setting.Errorf("`sites[%d]` has no hosts, so it caches under %q, which belongs to the site %q; give it hosts or another origin_host",
			slices.Index(b.sites, s), s.standIn, b.find(s.standIn).name)
	}
	return nil
}

func (b *builder) add(s *site) { b.sites, b.byName[s.name] = append(b.sites, s), s }

func (b *builder) addHosts(key string, s *site) error {
	for i, host := range s.hosts {
		name, wild := strings.CutPrefix(strings.TrimSuffix(strings.ToLower(host), "."), "*.")
		if addr, err := netip.ParseAddr(strings.Trim(name, "[]")); err == nil && !wild {
			name = addr.String()
		} else if name == "" || name[0] == '.' || strings.ContainsFunc(name, func(c rune) bool { return c <= ' ' || c > '~' || strings.ContainsRune("/:*,", c) }) {
			return setting.Errorf("`%s.hosts[%d]` is %q; want a name such as example.com or *.example.com, in ASCII, without a scheme or a port", key, i, host)
		}
		if wild {
			name = "." + name
		}
		if other := b.byHost[name]; other != nil {
			return setting.Errorf("`%s.hosts[%d]`: %q is already a host of the site %q", key, i, host, other.name)
		}
		b.byHost[name] = s
	}
	return nil
}

// find returns the site of a Host field, or nil.
func (t *table) find(host string) *site {
	if len(t.byHost) == 0 {
		return t.fallback
	}
	name := strings.ToLower(strings.TrimSuffix(hostname(host), "."))
	if strings.HasPrefix(name, ".") { // which is how a wildcard is kept
		return t.fallback
	}
	for name != "" {
		if s := t.byHost[name]; s != nil {
			return s
		}
		dot := strings.IndexByte(name[1:], '.')
		if dot < 0 {
			break
		}
		name = name[1+dot:]
	}
	return t.fallback
}

func (b *builder) transport(spec upstream.Spec) (t *upstream.Transport, err error) {
	if t = cmp.Or(b.transports[spec], b.last.transports[spec]); t == nil {
		if t, err = spec.NewTransport(); err != nil {
			return nil, err
		}
	}
	b.transports[spec] = t
	return t, nil
}

// readPEM leaves text empty if no file is named.
func (b *builder) readPEM(key, path string, text *string) error {
	if *text = b.files[path]; path == "" || *text != "" {
		return nil
	}
	raw, err := textfile.Read(path, maxPEMBytes)
	if err != nil {
		return fmt.Errorf("`%s`: %w", key, err)
	}
	if len(raw) == 0 {
		return setting.Errorf("`%s`: %s is empty; want PEM", key, path)
	}
	*text, b.files[path] = string(raw), string(raw)
	return nil
}

func (b *builder) addAdmin(c Config) (err error) {
	if b.adminToken, err = readToken("admin.token_file", c.Admin.TokenFile); err != nil {
		return err
	}
	if b.purgeTo, err = c.Purge.targets(); err != nil {
		return err
	}
	b.purgeToken, err = readToken("purge.token_file", c.Purge.TokenFile)
	b.purgeToken = cmp.Or(b.purgeToken, b.adminToken)
	return err
}

// readToken returns "" if no file is named. An empty file is an error, since it would leave the port open.
func readToken(key, path string) (string, error) {
	if path == "" {
		return "", nil
	}
	raw, err := textfile.ReadSecret(path, maxTokenBytes)
	if err != nil {
		return "", fmt.Errorf("`%s`: %w", key, err)
	}
	token := string(raw)
	if token == "" || strings.ContainsFunc(token, func(c rune) bool { return c < ' ' || c > '~' }) {
		return "", setting.Errorf("`%s`: want one line of ASCII in %s, such as the output of 'openssl rand -hex 32'", key, path)
	}
	return token, nil
}
