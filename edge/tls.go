package edge

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/edge/internal/setting"
)

// TLS sets up a port for HTTP/2 and HTTP/1 over TLS 1.2 or later.
type TLS struct {
	// Listen is its address. The default is none.
	Listen string `key:"listen"`

	// Certificates are chosen by the name that a client asks for. The first serves any other name.
	Certificates []Certificate `key:"certificates"`

	// GetCertificate is asked before Certificates, as in [tls.Config]. With it, they may be empty.
	GetCertificate func(*tls.ClientHelloInfo) (*tls.Certificate, error)
}

// A Certificate names two PEM files, which may be the same.
type Certificate struct {
	Cert string `key:"cert,path"` // the site's certificate, and then any intermediates
	Key  string `key:"key,path"`
}

type certificates struct {
	all    []*tls.Certificate
	byName map[string][]*tls.Certificate // several where they differ in their kind of key
}

func (b *builder) addCertificates(c Config) error {
	switch t := c.TLS; {
	case t.Listen == "":
		return setting.Needs("tls", t, "`tls.listen`")
	case len(t.Certificates) == 0 && t.GetCertificate == nil:
		return setting.Errorf("`tls.listen` needs `tls.certificates`")
	}
	b.certificates.byName = map[string][]*tls.Certificate{}
	for i, files := range c.TLS.Certificates {
		key := fmt.Sprintf("tls.certificates[%d]", i)
		if files.Cert == "" || files.Key == "" {
			return setting.Errorf("`%s` needs both cert and key", key)
		}
		var chain, secret string
		if err := cmp.Or(b.readPEM(key+".cert", files.Cert, &chain), b.readPEM(key+".key", files.Key, &secret)); err != nil {
			return err
		}
		pair, err := tls.X509KeyPair([]byte(chain), []byte(secret))
		if err != nil {
			return setting.Errorf("`%s`: %s and %s: %w", key, files.Cert, files.Key, err)
		}
		b.certificates.all = append(b.certificates.all, &pair)
		for _, name := range pair.Leaf.DNSNames {
			name = strings.ToLower(name)
			b.certificates.byName[name] = append(b.certificates.byName[name], &pair)
		}
	}
	return nil
}

func (c *certificates) choose(hello *tls.ClientHelloInfo) *tls.Certificate {
	name := strings.ToLower(hello.ServerName)
	_, parent, _ := strings.Cut(name, ".")
	named := slices.Concat(c.byName[name], c.byName["*."+parent])
	for _, cert := range named {
		if len(named) == 1 || hello.SupportsCertificate(cert) == nil {
			return cert
		}
	}
	if len(c.all) == 0 {
		return nil
	}
	return c.all[0]
}

// tlsConfig looks at each handshake for the certificates of the latest reload.
func (n *Node) tlsConfig() *tls.Config {
	protocols := []string{"h2", "http/1.1"}
	if n.opened.Forward.Enabled {
		protocols = protocols[1:] // a tunnel takes a whole connection
	}
	if n.opened.TLS.GetCertificate != nil {
		protocols = append(protocols, "acme-tls/1") // by which an authority checks that the name is ours (RFC 8737)
	}
	return &tls.Config{NextProtos: protocols, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		if hook := n.opened.TLS.GetCertificate; hook != nil {
			if cert, err := hook(hello); cert != nil || err != nil {
				return cert, err
			}
		}
		return n.live.table.Load().certificates.choose(hello), nil
	}}
}

type tlsStats struct {
	Certificates int64 `json:"certificates" metric:"gauge" help:"Certificates loaded from files."`
	Expiry       int64 `json:"expiry_timestamp_seconds" metric:"gauge" help:"Unix time at which the first of those certificates expires."`
}

func (n *Node) tlsStats() (s tlsStats) {
	for _, cert := range n.live.table.Load().certificates.all {
		if expiry := cert.Leaf.NotAfter.Unix(); s.Certificates == 0 || expiry < s.Expiry {
			s.Expiry = expiry
		}
		s.Certificates++
	}
	return s
}
