package transport

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

// crypto/tls does not call VerifyPeerCertificate on a session that is resumed.
func TestEveryConnectionIsVerifiedAfresh(t *testing.T) {
	for _, judge := range []string{"caller", "listener"} {
		t.Run(judge, func(t *testing.T) {
			var revoked atomic.Bool
			base := changed(newTLS(t), func(c *tls.Config) { c.ClientSessionCache = tls.NewLRUClientSessionCache(1) })
			ends := map[string]*tls.Config{"caller": base, "listener": base}
			ends[judge] = changed(base, func(c *tls.Config) {
				c.VerifyPeerCertificate = func([][]byte, [][]*x509.Certificate) error {
					if revoked.Load() {
						return errors.New("revoked")
					}
					return nil
				}
			})
			b := listen(t, Config{TLS: ends["listener"]}, echo)
			must(t, ping(listen(t, Config{TLS: ends["caller"]}, nil), b.Addr()))
			revoked.Store(true)
			if err := ping(listen(t, Config{TLS: ends["caller"]}, nil), b.Addr()); !errors.Is(err, ErrUnreachable) {
				t.Errorf("with a revoked certificate the call gives %v", err)
			}
		})
	}
}

// A socket's deadline does not reach a callback that waits for, say, a certificate from a vault.
func TestCertificateCallbacksEndWithTheHandshake(t *testing.T) {
	good := newTLS(t)
	slowCaller := changed(good, func(c *tls.Config) {
		c.GetClientCertificate = func(info *tls.CertificateRequestInfo) (*tls.Certificate, error) {
			<-info.Context().Done()
			return nil, info.Context().Err()
		}
	})
	a := listen(t, Config{TLS: slowCaller, DialTimeout: 100 * ms}, nil)
	if err := ping(a, listen(t, Config{TLS: good}, echo).Addr()); !errors.Is(err, ErrUnreachable) {
		t.Errorf("past DialTimeout the call gives %v", err)
	}

	asked := make(chan struct{})
	b := listen(t, Config{DialTimeout: time.Hour, TLS: changed(good, func(c *tls.Config) {
		c.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			close(asked)
			<-hello.Context().Done()
			return nil, hello.Context().Err()
		}
	})}, echo)
	go func() { <-asked; b.Close() }()
	if err := ping(listen(t, Config{TLS: good}, nil), b.Addr()); !errors.Is(err, ErrUnreachable) {
		t.Errorf("a call to a node that closes gives %v", err)
	}
}

func TestSecretWorksWhateverTheClocksSay(t *testing.T) {
	at := func(year int) Config {
		cfg, err := secretTLS(testSecret)
		must(t, err)
		cfg.Time = func() time.Time { return time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC) }
		return Config{TLS: cfg}
	}
	early, late := listen(t, at(1969), echo), listen(t, at(10000), echo)
	must(t, errors.Join(ping(early, late.Addr()), ping(late, early.Addr())))
}

// HAProxy, for one, ends its checks with a reset.
func TestHealthChecksAreNotFailedHandshakes(t *testing.T) {
	for _, cfg := range []Config{{}, {Secret: testSecret}} {
		b := listen(t, cfg, echo)
		for _, linger := range []int{-1, 0} {
			l := rawListen(t)
			check := rawDial(t, l.Addr().String())
			socket := rawAccept(t, l).Conn
			must(t, errors.Join(check.Conn.(*net.TCPConn).SetLinger(linger), check.Close()))
			if b.welcome(socket) != nil || b.Stats().HandshakeErrors != 0 {
				t.Errorf("with linger %d: %+v", linger, b.Stats())
			}
		}
	}
}

// TLS writes from within Read: an alert, or the answer to a key update.
func TestTLSCanAnswerLongAfterTheLastWrite(t *testing.T) {
	b := listen(t, Config{Secret: testSecret}, echo)
	socket := rawDial(t, b.Addr())
	w := newWireConn(socket, new(counters))
	must(t, w.greet(t.Context(), b.clientTLS, b.Addr()))
	testenv.Eventually(t, "the hello is written", func() bool { return b.Stats().Writes == 1 })
	b.mu.RLock()
	for c := range b.inbound {
		must(t, c.wire.socket.SetWriteDeadline(time.Unix(1, 0)))
	}
	b.mu.RUnlock()

	socket.say("17 0303 0011 0000000000000000000000000000000000") // a record that does not decrypt
	_, err := w.frames.frame()
	wantText(t, err, err, "bad record MAC")
}
