package upstream

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"time"
)

// A Spec describes a transport by value, so that origins with equal ones share their
// connections, and keep them across a reload.
type Spec struct {
	ConnectTimeout, Timeout time.Duration

	ServerName string // to send, and to expect in the certificate; the default is the URL's host
	OrAddress  string // an IP address that the certificate may have instead

	Authorities, Cert, Key string // in PEM
}

// ErrNoAuthority is the error for Authorities that hold no certificate.
var ErrNoAuthority = errors.New("no certificate in PEM")

// NewTransport returns the transport that s describes.
func (s Spec) NewTransport() (*Transport, error) {
	cfg := &tls.Config{ServerName: s.ServerName, ClientSessionCache: tls.NewLRUClientSessionCache(0)}
	if s.Authorities != "" {
		if cfg.RootCAs = x509.NewCertPool(); !cfg.RootCAs.AppendCertsFromPEM([]byte(s.Authorities)) {
			return nil, ErrNoAuthority
		}
	}
	if s.Cert != "" {
		pair, err := tls.X509KeyPair([]byte(s.Cert), []byte(s.Key))
		if err != nil {
			return nil, err
		}
		cfg.Certificates = []tls.Certificate{pair}
	}
	if s.OrAddress != "" {
		// crypto/tls checks one name, so the whole check is made here.
		cfg.InsecureSkipVerify = true
		cfg.VerifyConnection = func(state tls.ConnectionState) error { return s.verify(state.PeerCertificates, cfg.RootCAs) }
	}
	return NewTransport(Options{ConnectTimeout: s.ConnectTimeout, Timeout: s.Timeout, TLS: cfg}), nil
}

func (s Spec) verify(chain []*x509.Certificate, roots *x509.CertPool) error {
	options := x509.VerifyOptions{DNSName: s.ServerName, Roots: roots, Intermediates: x509.NewCertPool()}
	for _, cert := range chain[1:] { // a server that sends none has failed the handshake
		options.Intermediates.AddCert(cert)
	}
	if chain[0].VerifyHostname(s.OrAddress) == nil {
		options.DNSName = s.OrAddress
	}
	_, err := chain[0].Verify(options)
	return err
}
