package transport

import (
	"cmp"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"net"
	"time"

	"github.com/coopcache/coopcache"
)

// MinSecretSize is the least length of [Config.Secret], in bytes.
const MinSecretSize = 16

const secretKeyInfo = "coopcache transport v1 ed25519"

var errWrongSecret = errors.New("the peer does not have the same secret")

// tlsConfigs returns the settings for dialling and for listening, nil for plain text.
func (c *Config) tlsConfigs() (client, server *tls.Config, err error) {
	base := c.TLS
	if c.Secret != nil {
		if base, err = secretTLS(c.Secret); err != nil {
			return nil, nil, err
		}
	}
	if base == nil {
		return nil, nil, nil
	}
	if client, err = clientTLS(base); err != nil || c.DialOnly {
		return client, nil, err
	}
	server, err = serverTLS(base)
	return client, server, err
}

// secretTLS derives one key pair from the secret. Each side proves in the
// handshake that it holds the private key, so names and dates play no part.
func secretTLS(secret []byte) (*tls.Config, error) {
	seed, err := hkdf.Key(sha256.New, secret, nil, secretKeyInfo, ed25519.SeedSize)
	if err != nil {
		return nil, fmt.Errorf("%w: deriving a key from Secret: %w", coopcache.ErrConfig, err)
	}
	key := ed25519.NewKeyFromSeed(seed)
	public := key.Public().(ed25519.PublicKey)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		Subject:      pkix.Name{CommonName: "coopcache"},
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	if err != nil {
		return nil, fmt.Errorf("%w: making a certificate from Secret: %w", coopcache.ErrConfig, err)
	}
	return &tls.Config{
		Certificates:       []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true, // VerifyConnection pins the key instead
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) == 0 || !public.Equal(s.PeerCertificates[0].PublicKey) {
				return errWrongSecret
			}
			return nil
		},
	}, nil
}

func onlyTLS13(base *tls.Config) (*tls.Config, error) {
	if base.MaxVersion != 0 && base.MaxVersion < tls.VersionTLS13 {
		return nil, fmt.Errorf("%w: TLS.MaxVersion is %s, want TLS 1.3 or zero", coopcache.ErrConfig, tls.VersionName(base.MaxVersion))
	}
	cfg := base.Clone()
	cfg.MinVersion = tls.VersionTLS13
	cfg.SessionTicketsDisabled = true      // a resumed session would skip VerifyPeerCertificate
	cfg.DynamicRecordSizingDisabled = true // a message is of no use until all of it has come
	return cfg, nil
}

func verifiesItself(cfg *tls.Config) bool {
	return cfg.VerifyConnection != nil || cfg.VerifyPeerCertificate != nil
}

func clientTLS(base *tls.Config) (*tls.Config, error) {
	switch {
	case len(base.Certificates) == 0 && base.GetClientCertificate == nil:
		return nil, fmt.Errorf("%w: TLS has no certificate to call with; set Certificates or GetClientCertificate", coopcache.ErrConfig)
	case base.InsecureSkipVerify && !verifiesItself(base):
		return nil, fmt.Errorf("%w: TLS.InsecureSkipVerify would trust any peer; unset it, or set VerifyConnection", coopcache.ErrConfig)
	}
	cfg, err := onlyTLS13(base)
	if err != nil {
		return nil, err
	}
	cfg.RootCAs = cmp.Or(base.RootCAs, base.ClientCAs)
	return cfg, nil
}

func serverTLS(base *tls.Config) (*tls.Config, error) {
	if len(base.Certificates) == 0 && base.GetCertificate == nil && base.GetConfigForClient == nil {
		return nil, fmt.Errorf("%w: TLS has no certificate to listen with; set Certificates or GetCertificate", coopcache.ErrConfig)
	}
	cfg, err := onlyTLS13(base)
	if err != nil {
		return nil, err
	}
	switch cfg.ClientCAs = cmp.Or(base.ClientCAs, base.RootCAs); {
	case cfg.ClientCAs != nil:
		cfg.ClientAuth = tls.RequireAndVerifyClientCert
	case base.ClientAuth != tls.RequireAnyClientCert || !verifiesItself(base):
		// The system's roots would admit anyone who has a public certificate.
		return nil, fmt.Errorf("%w: TLS cannot verify callers; set ClientCAs or RootCAs, or RequireAnyClientCert with VerifyConnection", coopcache.ErrConfig)
	}
	if choose := base.GetConfigForClient; choose != nil {
		cfg.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := choose(hello)
			if chosen == nil || err != nil {
				return nil, err
			}
			return serverTLS(chosen)
		}
	}
	return cfg, nil
}

func withServerName(cfg *tls.Config, addr string) *tls.Config {
	if host, _, err := net.SplitHostPort(addr); err == nil && cfg.ServerName == "" {
		cfg = cfg.Clone()
		cfg.ServerName = host
	}
	return cfg
}
