package transport

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/testenv"
)

// newTLS returns the settings of a node whose certificate, for 127.0.0.1, is its own authority.
func newTLS(t *testing.T) *tls.Config {
	public, key, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "test"},
		IPAddresses:           []net.IP{net.IPv4(127, 0, 0, 1)},
		NotAfter:              time.Now().Add(time.Hour),
		IsCA:                  true,
		BasicConstraintsValid: true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	must(t, err)
	leaf, err := x509.ParseCertificate(der)
	must(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(leaf)
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}, RootCAs: pool}
}

func changed(cfg *tls.Config, change func(*tls.Config)) *tls.Config {
	cfg = cfg.Clone()
	change(cfg)
	return cfg
}

func TestMismatchedSecurityIsExplainedOnBothSides(t *testing.T) {
	ours, theirs := newTLS(t), newTLS(t)
	stranger := changed(theirs, func(c *tls.Config) { c.RootCAs = ours.RootCAs })
	misnamed := changed(ours, func(c *tls.Config) { c.ServerName = "other.test" })
	for _, c := range []struct {
		name             string
		caller, listener Config
		wantErr, wantLog string
	}{
		{"wrong secret", Config{Secret: []byte("fedcba9876543210")}, Config{Secret: testSecret}, "same secret", "same secret"},
		{"plain caller", Config{}, Config{Secret: testSecret}, "plain text against TLS", "plain text against TLS"},
		{"plain listener", Config{Secret: testSecret}, Config{}, "TLS against plain text", "TLS against plain text"},
		{"unknown listener", Config{TLS: theirs}, Config{TLS: ours}, "unknown authority", "same CA"},
		{"unknown caller", Config{TLS: stranger}, Config{TLS: ours}, "certificate", "unknown authority"},
		{"wrong name", Config{TLS: misnamed}, Config{TLS: ours}, "other.test", "bad certificate"},
	} {
		t.Run(c.name, func(t *testing.T) {
			var log logBuffer
			c.listener.Logger = log.logger()
			b := listen(t, c.listener, echo)
			wantText(t, ping(listen(t, c.caller, nil), b.Addr()), ErrUnreachable, c.wantErr)
			testenv.Eventually(t, "the listener logs", func() bool { return log.String() != "" })
			if !strings.Contains(log.String(), c.wantLog) || b.Stats().HandshakeErrors != 1 || b.Stats().Served != 0 {
				t.Errorf("logged %q with %+v, want %q and one failed handshake", log.String(), b.Stats(), c.wantLog)
			}
			must(t, ping(listen(t, c.listener, nil), b.Addr()))
		})
	}
}

func TestListenerDemandsTLS13AndATrustedCertificate(t *testing.T) {
	ours, theirs := newTLS(t), newTLS(t)
	lax := changed(ours, func(c *tls.Config) { c.MinVersion, c.ClientAuth = tls.VersionTLS12, tls.NoClientCert })
	perCaller := changed(lax, func(c *tls.Config) {
		c.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return lax, nil }
	})
	derived, err := secretTLS(testSecret)
	must(t, err)
	for name, cfg := range map[string]Config{"lax": {TLS: lax}, "per caller": {TLS: perCaller}, "own check": {TLS: derived}, "secret": {Secret: testSecret}} {
		t.Run(name, func(t *testing.T) {
			b, good := listen(t, cfg, echo), derived.Certificates
			if cfg.TLS != nil {
				good = cfg.TLS.Certificates
			}
			admitted := func(version uint16, certs []tls.Certificate) bool {
				conn := tls.Client(rawDial(t, b.Addr()), &tls.Config{InsecureSkipVerify: true, MaxVersion: version, Certificates: certs})
				defer conn.Close()
				return newWireConn(conn, new(counters)).greet(t.Context(), nil, "") == nil
			}
			if !admitted(tls.VersionTLS13, good) {
				t.Error("refused a trusted caller")
			}
			if admitted(tls.VersionTLS12, good) || admitted(tls.VersionTLS13, nil) || admitted(tls.VersionTLS13, theirs.Certificates) {
				t.Error("admitted TLS 1.2, no certificate, or a stranger's")
			}
		})
	}
	if lax.MinVersion != tls.VersionTLS12 || lax.ClientCAs != nil {
		t.Error("the user's config was changed")
	}
}

func TestListenRefusesBadSettings(t *testing.T) {
	good := newTLS(t)
	for want, cfg := range map[string]Config{
		"has 5 bytes":         {Secret: []byte("short")},
		"has 0 bytes":         {Secret: []byte{}},
		"both Secret and TLS": {Secret: testSecret, TLS: good},
		"DialOnly":            {DialOnly: true, Addr: "127.0.0.1:0"},
		"want host:port":      {Addr: "127.0.0.1"},
		"cannot advertise":    {Advertise: "0.0.0.0:1"},
		"MaxConns is -1":      {MaxConns: -1},
		"MaxConnBytes is 100": {MaxConnBytes: 100},
		"IdleTimeout is 5ns":  {IdleTimeout: 5},
		"to call with":        {TLS: &tls.Config{}},
		"MaxVersion":          {TLS: changed(good, func(c *tls.Config) { c.MaxVersion = tls.VersionTLS12 })},
		"would trust any":     {TLS: changed(good, func(c *tls.Config) { c.InsecureSkipVerify = true })},
		"cannot verify":       {TLS: changed(good, func(c *tls.Config) { c.RootCAs = nil })},
	} {
		_, err := Listen(cfg)
		wantText(t, err, coopcache.ErrConfig, want)
	}
}

// This checks the settings alone, and binds nothing.
func TestOnlyLoopbackIsOpenToPlainText(t *testing.T) {
	for addr, loopback := range map[string]bool{"127.0.0.1:1": true, "[::1]:1": true, ":1": false, "0.0.0.0:1": false, "[::]:1": false, "192.0.2.1:1": false} {
		for i, cfg := range []Config{{}, {Insecure: true}, {Secret: testSecret}, {TLS: new(tls.Config)}} {
			cfg.Addr, cfg.Advertise = addr, "node.test:0"
			if _, err := cfg.bindAddr(); errors.Is(err, coopcache.ErrConfig) != (i == 0 && !loopback) {
				t.Errorf("%s with setting %d: %v", addr, i, err)
			}
		}
	}
	_, err := (&Config{Addr: ":1", Insecure: true}).bindAddr()
	wantText(t, err, coopcache.ErrConfig, "advertise")
}
