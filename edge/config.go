package edge

import (
	"cmp"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/stack"
)

// Config sets up a [Node]. It needs Sites, an Origin, or Forward. Each tag gives the
// field's key in the file that [LoadConfig] reads, by which errors name it too.
type Config struct {
	// Listen is the address for plain HTTP. The default is none, for a node that
	// has TLS alone or a program that serves [Node.Handler] itself.
	Listen string `key:"listen"`

	TLS TLS `key:"tls"`

	// TrustedProxies are the load balancers, TLS terminators and other nodes whose
	// X-Forwarded-For, -Proto and -Host are believed. The default is none.
	TrustedProxies []netip.Prefix `key:"trusted_proxies"`

	// Sites are what the node serves. A request that matches none gets 421.
	Sites []Site `key:"sites"`

	// Origin and OriginHost are short for those of the site that has no Hosts.
	// They replace that site's, or add such a site.
	Origin     string `key:"origin"`
	OriginHost string `key:"origin_host"`

	Forward   Forward      `key:"forward"`
	Cache     Cache        `key:"cache"`
	Store     stack.Config `key:",inline"`
	ICP       ICP          `key:"icp"`
	Limits    Limits       `key:"limits"`
	Admin     Admin        `key:"admin"`
	Purge     Purge        `key:"purge"`
	AccessLog AccessLog    `key:"access_log"`

	Hooks Hooks

	// LimitHeap sets the process's soft memory limit from the cache's size, unless
	// GOMEMLIMIT is set. Otherwise Go lets the heap grow to twice the cache.
	LimitHeap bool

	// Logger hears from every part. The default is [slog.Default].
	Logger *slog.Logger

	source source
}

// Hooks say in Go what a file cannot. Each is optional, and is called concurrently.
// A reload does not replace them.
type Hooks struct {
	// Route returns the Name of the site for a request, or "" to go by its Host.
	// Responses from different sites are kept apart, even under one URL.
	Route func(r *http.Request) string

	// Key and Variant are as in [httpcache.Config]. They see a request after the rules.
	Key     func(u *url.URL) string
	Variant func(r *http.Request) string

	// Request may change the header of a request on its way to the origin. What
	// changes the response must also be in Key or Variant.
	Request func(r *http.Request)

	// Response may change an origin's response before the rules and the cache see
	// it. An error gives the client 502.
	Response func(resp *http.Response) error

	// Deliver may change the header of each response to a client, hits included.
	// It must replace a field's values, and not write into them.
	Deliver func(r *http.Request, status int, header http.Header)
}

// Admin sets up the operator's port.
type Admin struct {
	// Listen is its address. The default is none.
	Listen string `key:"listen"`

	// TokenFile holds a token that every request but /healthz must bear, as
	// "Authorization: Bearer TOKEN". The default is no authentication.
	TokenFile string `key:"token_file,path"`
}

// AccessLog sets up the log of requests.
type AccessLog struct {
	// File is the file to append to, or "-" for Output. The default is no log.
	File string `key:"file,path"`

	// Format is "squid", which is the default, or "json".
	Format string `key:"format"`

	// Output is where the file "-" goes. The default is standard output.
	Output io.Writer
}

// Set gives a key, such as "disk.size", the value in text. A list has commas between its items.
func (c *Config) Set(key, text string) error {
	c.source.forget(key)
	return setting.Set(c, key, text)
}

// Check reports the first bad setting, as [Open] would. It reads the certificates and
// secrets, but opens no port and no store.
func (c Config) Check() error {
	_, err := c.compile(&table{})
	return err
}

// checkFixed checks what a reload cannot change.
func (c Config) checkFixed() error {
	return cmp.Or(setting.CheckListen("listen", c.Listen), setting.CheckListen("tls.listen", c.TLS.Listen),
		setting.CheckListen("admin.listen", c.Admin.Listen), c.AccessLog.check(), c.Cache.check(),
		c.Forward.check(), c.ICP.check(), c.Limits.check(), c.Store.Check())
}
