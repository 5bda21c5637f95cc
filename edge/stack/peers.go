package stack

import (
	"errors"
	"fmt"
	"net"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/textfile"
	"github.com/coopcache/coopcache/transport"
)

const maxSecretBytes = 64 << 10

// Peers says how a node reaches and trusts other members and stations.
type Peers struct {
	// SecretFile holds the secret that all peers share, at least 16 random bytes.
	// It turns on TLS. The default is none, which is allowed on loopback alone.
	SecretFile string `key:"secret_file,path"`

	// Advertise is the host at which peers reach this node, if it listens on
	// every interface or behind NAT.
	Advertise string `key:"advertise"`

	// Insecure allows a peer port beyond loopback without a secret.
	Insecure bool `key:"insecure"`
}

func (p Peers) secret() ([]byte, error) { return readSecret("peers.secret_file", p.SecretFile) }

// readSecret returns nil if no file was named. The editor that saved it does not matter.
func readSecret(key, path string) ([]byte, error) {
	if path == "" {
		return nil, nil
	}
	secret, err := textfile.ReadSecret(path, maxSecretBytes)
	if err != nil && !errors.Is(err, coopcache.ErrTooLarge) {
		return nil, fmt.Errorf("`%s`: %w", key, err)
	}
	if len(secret) < transport.MinSecretSize { // or none, from a file that is too large
		return nil, fmt.Errorf("`%s`: the secret in %q: want %d to %d bytes, such as the output of 'openssl rand -hex 32'", key, path, transport.MinSecretSize, maxSecretBytes)
	}
	return secret, nil
}

// openTransport opens the peer port, or a transport that only dials if addr is empty.
func (a *assembly) openTransport(name string, p Peers, addr string) (*transport.TCP, error) {
	secret, err := p.secret()
	if err != nil {
		return nil, err
	}
	cfg := transport.Config{Addr: addr, DialOnly: addr == "", Secret: secret, Insecure: p.Insecure, Logger: a.logger}
	if addr != "" {
		cfg.Advertise = p.advertised()
	}
	end, err := transport.Listen(cfg)
	if err != nil {
		return nil, withPeerHint(err)
	}
	a.open.Add(end)
	watch(a, name, end.Stats)
	return end, nil
}

func withPeerHint(err error) error {
	if errors.Is(err, coopcache.ErrConfig) {
		return fmt.Errorf("%w (see `peers.secret_file`, `peers.insecure` and `peers.advertise`)", err)
	}
	return err
}

// advertised returns the Advertise host with port 0, which stands for the port that is bound.
func (p Peers) advertised() string {
	if _, _, err := net.SplitHostPort(p.Advertise); err == nil || p.Advertise == "" {
		return p.Advertise
	}
	return net.JoinHostPort(p.Advertise, "0")
}
