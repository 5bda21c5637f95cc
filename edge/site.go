package edge

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/internal/upstream"
)

// A Site is a set of hosts with their origins and rules.
type Site struct {
	// Name labels the site in metrics. The default is its first host, or "default".
	Name string `key:"name"`

	// Hosts are names without ports. "*.example.com" stands for every name below
	// example.com, and the longest match wins. A site with none takes every other host.
	Hosts []string `key:"hosts"`

	// Origins are the URLs of servers that all have the same content. A path in
	// one is put before the path of each request.
	Origins []string `key:"origins"`

	// Balance chooses an origin: "round_robin", which is the default; "first",
	// which keeps the rest as spares; or by the URL, for origins that are caches
	// themselves, "ring", "rendezvous" or "carp".
	Balance string `key:"balance"`

	// Tries is the most origins that one request goes to. The default is 3.
	Tries int `key:"tries"`

	// OriginHost is the Host to ask the origins for. The default is the client's.
	OriginHost string `key:"origin_host"`

	OriginTLS OriginTLS `key:"origin_tls"`
	Health    Health    `key:"health"`

	// ConnectTimeout bounds the connecting to an origin, and then the TLS
	// handshake. The default is 10 seconds.
	ConnectTimeout time.Duration `key:"connect_timeout"`

	// ResponseTimeout is how long an origin may pause in taking a request, and then
	// take to start its answer. The default is 5 minutes.
	ResponseTimeout time.Duration `key:"response_timeout"`

	// Rules change what is cached and how. Every rule that matches applies, later over earlier.
	Rules []Rule `key:"rules"`
}

// OriginTLS sets up the connections to https origins.
type OriginTLS struct {
	// ServerName is sent in the handshake, and must be in the origin's certificate.
	// The default is the host in the origin's URL. If that is an IP address, the
	// site's OriginHost or first host is sent, and the certificate may have either.
	ServerName string `key:"server_name"`

	// CA is a PEM file of the authorities to trust, in place of the system's.
	CA string `key:"ca,path"`

	// Cert and Key are PEM files with which the node proves itself to the origin.
	Cert string `key:"cert,path"`
	Key  string `key:"key,path"`
}

// Health says when an origin is passed over. If all of a site's origins are down, they are tried anyway.
type Health struct {
	// Failures is the number of requests in a row that take an origin out, by
	// getting no answer or 502, 503 or 504. The default is 3. One failure to connect is enough.
	Failures int `key:"failures"`

	// Pause is the time between trial requests to such an origin. The default is 10 seconds.
	Pause time.Duration `key:"pause"`

	// Path is asked for at each Interval, whatever the traffic. Two failures in a row, or
	// statuses from 400 up, take the origin out until a check passes. The default is no checks.
	Path string `key:"path"`

	Interval time.Duration `key:"interval"` // the default is 5 seconds
	Timeout  time.Duration `key:"timeout"`  // of a check; the default is 2 seconds
}

// A site is a [Site] made ready for requests.
type site struct {
	ruleSet
	traffic *traffic
	hasBase bool // an origin's URL has a path

	// standIn is the host under which a site without hosts caches what is asked of
	// the node's own address, or with originHost everything. So the members of an
	// array agree on the key, whichever one is asked.
	standIn string

	name, originHost string
	ownName          string // by which the origins know the site; may be empty
	hosts            []string
	pool             *upstream.Pool
}

func (s Site) name() string {
	if len(s.Hosts) == 0 {
		return cmp.Or(s.Name, "default")
	}
	return cmp.Or(s.Name, strings.ToLower(s.Hosts[0]))
}

// ownName returns a name by which the origins know the site, or "".
func (s Site) ownName() string {
	for _, host := range s.Hosts {
		if s.OriginHost == "" && !strings.HasPrefix(host, "*") {
			return host
		}
	}
	return s.OriginHost
}

func (s Site) check(key string) error {
	switch h := s.Health; {
	case len(s.Origins) == 0:
		return setting.Errorf("`%s.origins` is empty; want a URL such as http://127.0.0.1:8000", key)
	case s.Tries < 0 || h.Failures < 0 || min(s.ConnectTimeout, s.ResponseTimeout, h.Pause, h.Interval, h.Timeout) < 0:
		return setting.Errorf("`%s` has a count or a time below 0", key)
	case h.Path == "" && (h.Interval != 0 || h.Timeout != 0):
		return setting.Errorf("`%s.health` has an interval or a timeout, which need a path", key)
	case (s.OriginTLS.Cert == "") != (s.OriginTLS.Key == ""):
		return setting.Errorf("`%s.origin_tls` needs both cert and key, or neither", key)
	}
	if _, err := url.ParseRequestURI(s.Health.Path); s.Health.Path != "" && (err != nil || s.Health.Path[0] != '/') {
		return setting.Errorf("`%s.health.path` is %q; want one such as /healthz", key, s.Health.Path)
	}
	return cmp.Or(checkOriginHost(key+".origin_host", s.OriginHost), checkTimeout(key+".health.interval", s.Health.Interval),
		setting.CheckChoice(key+".balance", s.Balance, upstream.Balances))
}

func checkOriginHost(key, host string) error {
	if strings.ContainsFunc(host, func(c rune) bool { return c <= ' ' || c == '/' || c == '*' }) {
		return setting.Errorf("`%s` is %q; want a host such as example.com", key, host)
	}
	return nil
}

func parseOrigin(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err == nil && u.User != nil {
		return nil, errors.New("a user name or password in the URL would not be sent; leave it out")
	}
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("%.80q is not an origin; want a URL such as http://127.0.0.1:8000", text)
	}
	return u, nil
}

// compileSite carries the counters and the origins' health over from the site of that name in the last table.
func (b *builder) compileSite(key string, cfg Site) (*site, error) {
	if err := cfg.check(key); err != nil {
		return nil, err
	}
	s := &site{name: cfg.name(), hosts: slices.Clone(cfg.Hosts), originHost: cfg.OriginHost, ownName: cfg.ownName(), traffic: new(traffic)}
	known := map[string]*upstream.Health{}
	checks := upstream.Checks(cfg.Health)
	if last := b.last.byName[s.name]; last != nil {
		s.traffic = last.traffic
		for _, o := range last.origins() {
			if o.JudgedBy(checks) {
				known[o.URL.String()] = o.Health
			}
		}
	}
	var origins []*upstream.Origin
	listed, encrypted := map[string]bool{}, false
	for i, text := range cfg.Origins {
		u, err := parseOrigin(text)
		if err == nil && listed[u.Host+u.Path] {
			err = fmt.Errorf("%s is listed twice", text)
		}
		if err != nil {
			return nil, setting.Errorf("`%s.origins[%d]`: %w", key, i, err)
		}
		listed[u.Host+u.Path], encrypted = true, encrypted || u.Scheme == "https"
		s.hasBase = s.hasBase || len(u.Path) > 1
		o := &upstream.Origin{URL: u, Health: known[u.String()]}
		if o.Health == nil {
			o.Health = upstream.NewHealth(checks, b.logger.With(slog.String("site", s.name), slog.String("origin", u.Host)))
		}
		if o.Transport, err = b.transportFor(key+".origin_tls", cfg, u); err != nil {
			return nil, err
		}
		origins = append(origins, o)
	}
	if !encrypted {
		if err := setting.Needs(key+".origin_tls", cfg.OriginTLS, "an https origin"); err != nil {
			return nil, err
		}
	}
	var err error
	if s.pool, err = upstream.NewPool(origins, upstream.Balances[cfg.Balance], cfg.Tries); err != nil {
		return nil, setting.Errorf("`%s.origins`: %w", key, err)
	}
	if len(cfg.Hosts) == 0 {
		s.standIn = cmp.Or(cfg.OriginHost, origins[0].URL.Host)
	}
	s.ruleSet, err = b.compileRules(key+".rules", cfg.Rules)
	return s, err
}

func (b *builder) transportFor(key string, cfg Site, origin *url.URL) (*upstream.Transport, error) {
	spec := upstream.Spec{ConnectTimeout: cfg.ConnectTimeout, Timeout: cfg.ResponseTimeout}
	if origin.Scheme == "https" {
		spec.ServerName = cfg.OriginTLS.ServerName
		if name := (&url.URL{Host: cfg.ownName()}).Hostname(); spec.ServerName == "" && name != "" && isIP(origin.Hostname()) {
			spec.ServerName, spec.OrAddress = name, origin.Hostname()
		}
		if err := cmp.Or(b.readPEM(key+".ca", cfg.OriginTLS.CA, &spec.Authorities),
			b.readPEM(key+".cert", cfg.OriginTLS.Cert, &spec.Cert), b.readPEM(key+".key", cfg.OriginTLS.Key, &spec.Key)); err != nil {
			return nil, err
		}
	}
	t, err := b.transport(spec)
	switch {
	case errors.Is(err, upstream.ErrNoAuthority):
		return nil, setting.Errorf("`%s.ca`: %s has %w", key, cfg.OriginTLS.CA, err)
	case err != nil:
		return nil, setting.Errorf("`%s.cert`: %w", key, err)
	}
	return t, nil
}

// origins returns none for a forward proxy's site.
func (s *site) origins() []*upstream.Origin {
	if s.pool == nil {
		return nil
	}
	return s.pool.Origins
}

// keyHost returns the host to cache a request under.
func (s *site) keyHost(host string) string {
	if s.standIn == "" {
		return host
	}
	if name := hostname(host); s.originHost != "" || name == "" || strings.EqualFold(name, "localhost") || isIP(name) {
		return s.standIn
	}
	return host
}

// hostFor returns the Host to ask an origin for.
func (s *site) hostFor(o *upstream.Origin, keyHost string, stoodIn bool) string {
	switch {
	case s.originHost != "":
		return s.originHost
	case stoodIn:
		return o.URL.Host
	}
	return keyHost
}

// hostname drops a port, and the brackets of an IPv6 address.
func hostname(host string) string {
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		host = host[:colon]
	}
	return strings.TrimSuffix(strings.TrimPrefix(host, "["), "]")
}

func isIP(name string) bool {
	// A failed parse allocates, and most names are ruled out sooner.
	if last := name[len(name)-1]; (last < '0' || last > '9') && !strings.Contains(name, ":") {
		return false
	}
	_, err := netip.ParseAddr(name)
	return err == nil
}
