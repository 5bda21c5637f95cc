package transport

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"time"

	"github.com/coopcache/coopcache"
)

const maxFrameSize = headerSize + MaxHeadSize + MaxBodySize

// Config configures a [TCP] transport. The zero value listens in plain text on a free loopback port.
type Config struct {
	// Addr is the host and port to listen on. Empty means "127.0.0.1:0". Any
	// address but loopback needs Secret, TLS or Insecure.
	Addr string

	// Advertise is the host and port at which peers reach this node. Port 0 stands
	// for the port that is bound. The default is Addr, which is an
	// error if that is every interface.
	Advertise string

	// DialOnly makes a transport that only calls. It has no listener, and its address is "".
	DialOnly bool

	// Secret turns on TLS 1.3 among the nodes that share it. It is at least
	// [MinSecretSize] random bytes, not a password: whoever can connect can test
	// guesses offline. Nil means none; an empty one is an error.
	Secret []byte

	// TLS turns on TLS with your own certificates, in place of Secret. It is used
	// both to dial and to listen, always with version 1.3, verified client
	// certificates and no resumed sessions. RootCAs and ClientCAs each default to
	// the other. Nil means none.
	TLS *tls.Config

	// Insecure allows plain text on an address that is not loopback.
	Insecure bool

	// DialTimeout bounds connecting, with the handshake. It is also how long a
	// peer may stay silent after a call to it times out, before its connection
	// is given up. The default is 5 seconds.
	DialTimeout time.Duration

	// IdleTimeout is how long an unused connection is kept. The default is 2 minutes.
	IdleTimeout time.Duration

	// MaxConns bounds the connections in each direction. At the bound an idle one
	// makes room. The default is 1,024.
	MaxConns int

	// MaxCalls bounds the calls under way on one connection. The default is 4,096.
	MaxCalls int

	// MaxHandlers bounds the requests that this node has under way. The default is 8,192.
	MaxHandlers int

	// MaxConnBytes bounds what one caller's connection can make this node hold:
	// its requests that handlers have, and its replies not yet sent. It is at
	// least 18 MiB, so that any message fits. The default is 256 MiB.
	MaxConnBytes int64

	// Logger is told of failed handshakes, bad frames and handlers' panics, each
	// at most once in 10 seconds. The default is [slog.Default].
	Logger *slog.Logger
}

// withDefaults validates c, apart from what bindAddr and tlsConfigs check.
func (c Config) withDefaults() (Config, error) {
	const minConnBytes = (maxFrameSize>>20 + 1) << 20
	err := cmp.Or(
		setDefault("DialTimeout", &c.DialTimeout, 5*time.Second, time.Millisecond),
		setDefault("IdleTimeout", &c.IdleTimeout, 2*time.Minute, time.Millisecond),
		setDefault("MaxConns", &c.MaxConns, 1024, 1),
		setDefault("MaxCalls", &c.MaxCalls, 4096, 1),
		setDefault("MaxHandlers", &c.MaxHandlers, defaultMaxHandlers, 1),
		setDefault("MaxConnBytes", &c.MaxConnBytes, 256<<20, minConnBytes),
	)
	switch {
	case err != nil:
		return c, err
	case c.Secret != nil && c.TLS != nil:
		return c, fmt.Errorf("%w: both Secret and TLS are set, want one", coopcache.ErrConfig)
	case c.Secret != nil && len(c.Secret) < MinSecretSize:
		return c, fmt.Errorf("%w: the secret has %d bytes, want at least %d random ones", coopcache.ErrConfig, len(c.Secret), MinSecretSize)
	case c.DialOnly && (c.Addr != "" || c.Advertise != ""):
		return c, fmt.Errorf("%w: DialOnly is set with Addr %q and Advertise %q, want both empty", coopcache.ErrConfig, c.Addr, c.Advertise)
	}
	c.Addr = cmp.Or(c.Addr, "127.0.0.1:0")
	return c, nil
}

func setDefault[T ~int | ~int64](name string, value *T, fallback, least T) error {
	if *value = cmp.Or(*value, fallback); *value < least {
		return fmt.Errorf("%w: %s is %v, want at least %v, or 0 for the default", coopcache.ErrConfig, name, *value, least)
	}
	return nil
}

// bindAddr resolves Addr first, so that a name cannot hide an open interface.
func (c *Config) bindAddr() (*net.TCPAddr, error) {
	addr, err := net.ResolveTCPAddr("tcp", c.Addr)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: cannot listen on %q, want host:port: %w", coopcache.ErrConfig, c.Addr, err)
	case !addr.IP.IsLoopback() && c.Secret == nil && c.TLS == nil && !c.Insecure:
		return nil, fmt.Errorf("%w: %q is not a loopback address, so it needs a secret, a TLS config or Insecure", coopcache.ErrConfig, c.Addr)
	case c.Advertise != "":
		return addr, checkAdvertise(c.Advertise)
	case addr.IP == nil || addr.IP.IsUnspecified():
		return nil, fmt.Errorf("%w: %q is every interface, which peers cannot dial; name one, or an address to advertise", coopcache.ErrConfig, c.Addr)
	}
	return addr, nil
}

func checkAdvertise(addr string) error {
	host, port, splitErr := net.SplitHostPort(addr)
	_, portErr := strconv.ParseUint(port, 10, 16)
	if splitErr != nil || portErr != nil || host == "" || net.ParseIP(host).IsUnspecified() {
		return fmt.Errorf("%w: cannot advertise %q, want a host:port that peers can dial", coopcache.ErrConfig, addr)
	}
	return nil
}

func (c *Config) advertised(bound *net.TCPAddr) string {
	if host, port, err := net.SplitHostPort(c.Advertise); err == nil && port == "0" {
		return net.JoinHostPort(host, strconv.Itoa(bound.Port))
	}
	// A name is kept, since that is what lists of members and certificates have.
	if host, _, _ := net.SplitHostPort(c.Addr); c.Advertise == "" && net.ParseIP(host) == nil && host != "" {
		return net.JoinHostPort(host, strconv.Itoa(bound.Port))
	}
	return cmp.Or(c.Advertise, bound.String())
}
