package gossip

import (
	"cmp"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/member"
	"github.com/coopcache/coopcache/transport"
)

// MaxNameSize bounds, in bytes, a member's ID, its peer address and an array's name.
const MaxNameSize = 200

// Config sets up a [Group]. Self.Addr is required of a member.
type Config struct {
	// Self is this member. Its Addr is that of its transport, not of the gossip.
	// Its ID defaults to that address.
	Self coopcache.Member

	// Client follows the list without being in it.
	Client bool

	// Addr is the host and port to gossip on, by both UDP and TCP. Any address but
	// loopback needs Secret or Insecure. The default is "127.0.0.1:0".
	Addr string

	// Advertise is the host and port at which the others reach Addr. Port 0 stands
	// for the port that is bound. The default is the bound address, which is an
	// error if that is every interface.
	Advertise string

	// SeedAddrs are gossip addresses of other members; a name stands for all its
	// addresses. They need not be running yet, and may include this member. The
	// default is none, which waits to be joined.
	SeedAddrs []string

	// Array is a name that keeps apart arrays that could reach each other. The default is "".
	Array string

	// Secret encrypts and authenticates the gossip. It is at least
	// [transport.MinSecretSize] random bytes, and may be the transport's. Nil means
	// none; an empty one is an error.
	Secret []byte

	// Insecure allows plain text on an address that is not loopback.
	Insecure bool

	// ProbeInterval is the time between checks of a member. A failure is declared
	// after about five, and the seeds and the members that are down are looked for
	// five times in each. The default is a second.
	ProbeInterval time.Duration

	// DownTime is how long a member that has failed keeps its place. The default is ten minutes.
	DownTime time.Duration

	// Logger gets memberlist's messages at debug level, and one of its errors in
	// 10 seconds as a warning. The default is [slog.Default].
	Logger *slog.Logger
}

func (c Config) resolve() (Config, error) {
	c.Addr = cmp.Or(c.Addr, "127.0.0.1:0")
	c.Self.ID = cmp.Or(c.Self.ID, c.Self.Addr)
	c.SeedAddrs = slices.Clone(c.SeedAddrs)
	c.ProbeInterval = cmp.Or(c.ProbeInterval, time.Second)
	c.DownTime = cmp.Or(c.DownTime, 10*time.Minute)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	if err := c.check(); err != nil {
		return c, fmt.Errorf("%w: gossip: %w", coopcache.ErrConfig, err)
	}
	if c.Client {
		c.Self = coopcache.Member{}
		return c, nil
	}
	_, err := member.Check([]coopcache.Member{c.Self})
	return c, err
}

func (c Config) check() error {
	switch {
	case !c.Client && c.Self.Addr == "":
		return errors.New("the Addr of Self is empty; want the address of this member's transport")
	case max(len(c.Self.ID), len(c.Self.Addr), len(c.Array)) > MaxNameSize:
		return fmt.Errorf("the ID %q, the address %q and the name %q may each have at most %d bytes", c.Self.ID, c.Self.Addr, c.Array, MaxNameSize)
	case c.Secret != nil && len(c.Secret) < transport.MinSecretSize:
		return fmt.Errorf("the secret has %d bytes; want at least %d random ones", len(c.Secret), transport.MinSecretSize)
	case c.ProbeInterval < 10*time.Millisecond:
		return fmt.Errorf("ProbeInterval is %v; want at least 10ms, or 0 for the default", c.ProbeInterval)
	case c.DownTime < 0:
		return fmt.Errorf("DownTime is %v; want a positive time, or 0 for the default", c.DownTime)
	}
	for _, addr := range append([]string{c.Addr, c.Advertise}, c.SeedAddrs...) {
		if strings.Contains(addr, "%") {
			return fmt.Errorf("the address %q has a zone, which gossip cannot carry; want one that is not link-local", addr)
		}
	}
	for _, seed := range c.SeedAddrs {
		host, port, _ := net.SplitHostPort(seed)
		if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 || host == "" {
			return fmt.Errorf("seed %q is not host:port", seed)
		}
	}
	return nil
}

// addresses returns where to bind and what to advertise.
func (c Config) addresses() (bind, advertise *net.TCPAddr, err error) {
	if bind, err = net.ResolveTCPAddr("tcp", c.Addr); err != nil {
		return nil, nil, fmt.Errorf("address %q: %w", c.Addr, err)
	}
	if !bind.IP.IsLoopback() && c.Secret == nil && !c.Insecure {
		return nil, nil, fmt.Errorf("%q is not a loopback address, so it needs a secret or Insecure", c.Addr)
	}
	if bind.IP == nil {
		bind.IP = net.IPv4zero
	}
	advertise = &net.TCPAddr{IP: bind.IP}
	if c.Advertise != "" {
		if advertise, err = net.ResolveTCPAddr("tcp", c.Advertise); err != nil {
			return nil, nil, fmt.Errorf("advertised address %q: %w", c.Advertise, err)
		}
	}
	if advertise.IP == nil || advertise.IP.IsUnspecified() {
		return nil, nil, fmt.Errorf("%q is every interface; advertise an address that the others can reach", cmp.Or(c.Advertise, c.Addr))
	}
	return bind, advertise, nil
}

// memberlistConfig binds the sockets.
func (c Config) memberlistConfig() (*memberlist.Config, error) {
	bind, advertise, err := c.addresses()
	if err != nil {
		return nil, fmt.Errorf("%w: gossip: %w", coopcache.ErrConfig, err)
	}
	m := memberlist.DefaultLANConfig()
	m.Label, m.ProtocolVersion = "coopcache/"+c.Array, memberlist.ProtocolVersion2Compatible
	m.ProbeInterval, m.ProbeTimeout, m.GossipInterval = c.ProbeInterval, c.ProbeInterval/2, c.ProbeInterval/5
	m.PushPullInterval, m.TCPTimeout = 10*c.ProbeInterval, max(2*c.ProbeInterval, 2*time.Second)
	if c.Secret != nil {
		if m.SecretKey, err = hkdf.Key(sha256.New, c.Secret, nil, "coopcache gossip", 32); err != nil {
			return nil, err
		}
	}
	s, err := listen(bind, m, c.Logger)
	if err != nil {
		return nil, fmt.Errorf("gossip: listening on %s: %w", c.Addr, err)
	}
	m.Transport, m.BindAddr, m.BindPort = s, bind.IP.String(), s.GetAutoBindPort()
	m.AdvertiseAddr, m.AdvertisePort = advertise.IP.String(), cmp.Or(advertise.Port, m.BindPort)
	return m, nil
}
