package edge

import (
	"cmp"
	"io"
	"log/slog"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/stack"
)

// Config sets up a [Node]. It needs an origin, or Forward. Each tag gives the field's
// key, by which [Config.Set] and errors name it.
type Config struct {
	// Listen is the address for clients. The default is none, for a program that
	// serves [Node.Handler] itself.
	Listen string `key:"listen"`

	// Origin is the URL of the server to stand in front of.
	Origin string `key:"origin"`

	// OriginHost is the host to ask Origin for. The default is the one that the client names.
	OriginHost string `key:"origin_host"`

	Forward   Forward      `key:"forward"`
	Cache     Cache        `key:"cache"`
	Store     stack.Config `key:",inline"`
	ICP       ICP          `key:"icp"`
	Limits    Limits       `key:"limits"`
	Admin     Admin        `key:"admin"`
	AccessLog AccessLog    `key:"access_log"`

	// LimitHeap sets the process's soft memory limit from the cache's size, unless
	// GOMEMLIMIT is set. Otherwise Go lets the heap grow to twice the cache.
	LimitHeap bool

	// Logger hears from every part. The default is [slog.Default].
	Logger *slog.Logger
}

// Cache holds the settings of the HTTP cache.
type Cache struct {
	// StoreSetCookie stores responses that have Set-Cookie, and so gives the cookie to every client.
	StoreSetCookie bool `key:"store_set_cookie"`
}

// Admin sets up the operator's port.
type Admin struct {
	// Listen is its address. The default is none.
	Listen string `key:"listen"`
}

// AccessLog sets up the log of requests.
type AccessLog struct {
	// File is the file to append to, or "-" for Output. The default is no log.
	File string `key:"file,path"`

	// Output is where the file "-" goes. The default is standard output.
	Output io.Writer
}

// Set gives a key, such as "disk.size", the value in text. A list has commas between its items.
func (c *Config) Set(key, text string) error { return setting.Set(c, key, text) }

// Check reports the first bad setting, as [Open] would. It opens no port and no store.
func (c Config) Check() error {
	switch {
	case (c.Origin != "") == c.Forward.Enabled:
		return setting.Errorf("want either `origin` or `forward.enabled`")
	case c.Forward.Enabled && c.OriginHost != "":
		return setting.Errorf("`origin_host` needs `origin`")
	case c.Origin != "":
		if _, err := parseOrigin(c.Origin); err != nil {
			return setting.Errorf("`origin`: %w", err)
		}
	}
	return cmp.Or(setting.CheckListen("listen", c.Listen), setting.CheckListen("admin.listen", c.Admin.Listen),
		c.Forward.check(), c.ICP.check(), c.Limits.check(), c.Store.Check())
}
