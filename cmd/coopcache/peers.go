package main

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

const maxSecretBytes = 64 << 10

// peerFlags say how a node reaches and trusts its peers.
type peerFlags struct {
	secretFile, advertise string
	insecure              bool
}

func (p *peerFlags) register(flags *flag.FlagSet) {
	flags.StringVar(&p.secretFile, "secret-file", "", "`file` with the secret that all peers share, at least 16 random bytes; turns on TLS")
	flags.StringVar(&p.advertise, "advertise", "", "`host` at which peers reach this node, if it listens on every interface or behind NAT")
	flags.BoolVar(&p.insecure, "insecure", false, "allow a peer port beyond loopback without a secret")
}

// secret returns nil if no file was named. A byte-order mark and blanks around
// the secret are dropped, so that the editor that saved it does not matter.
func (p *peerFlags) secret() ([]byte, error) {
	if p.secretFile == "" {
		return nil, nil
	}
	file, err := os.Open(p.secretFile)
	if err != nil {
		return nil, fmt.Errorf("reading the secret: %w", err)
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxSecretBytes+1))
	if err != nil {
		return nil, fmt.Errorf("reading the secret: %w", err)
	}
	secret := bytes.TrimSpace(bytes.TrimPrefix(raw, []byte("\uFEFF")))
	if len(secret) < transport.MinSecretSize || len(raw) > maxSecretBytes {
		return nil, fmt.Errorf("the secret in %q: want %d to %d bytes, such as the output of 'openssl rand -hex 32'", p.secretFile, transport.MinSecretSize, maxSecretBytes)
	}
	return secret, nil
}

// openTransport opens the peer port, or a transport that only dials if addr is empty.
func (s *service) openTransport(name string, p *peerFlags, addr string) (*transport.TCP, error) {
	secret, err := p.secret()
	if err != nil {
		return nil, err
	}
	cfg := transport.Config{Addr: addr, DialOnly: addr == "", Secret: secret, Insecure: p.insecure, Logger: s.logger}
	if addr != "" {
		cfg.Advertise = p.advertised()
	}
	end, err := transport.Listen(cfg)
	if err != nil {
		return nil, withPeerHint(err)
	}
	s.open.add(end)
	watch(s.readout, name, end.Stats)
	return end, nil
}

func withPeerHint(err error) error {
	if errors.Is(err, coopcache.ErrConfig) {
		return fmt.Errorf("%w (see -secret-file, -insecure and -advertise)", err)
	}
	return err
}

// advertised returns the -advertise host with port 0, which stands for the port that is bound.
func (p *peerFlags) advertised() string {
	if _, _, err := net.SplitHostPort(p.advertise); err == nil || p.advertise == "" {
		return p.advertise
	}
	return net.JoinHostPort(p.advertise, "0")
}

// checkAddrs catches a mistyped peer, which would otherwise look like one that is down.
func checkAddrs(flagName string, addrs []string) error {
	for _, addr := range addrs {
		host, port, splitErr := net.SplitHostPort(addr)
		if n, err := strconv.ParseUint(port, 10, 16); splitErr != nil || err != nil || n == 0 || host == "" {
			return usagef("-%s: %q is not an address; want host:port", flagName, addr)
		}
	}
	return nil
}
