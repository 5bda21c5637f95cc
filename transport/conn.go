package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// lingerTimeout is how long a peer gets to read why its connection is closing.
const lingerTimeout = time.Second

// tlsHandshakeRecord is the first byte that a TLS client sends. No frame version may take this value.
const tlsHandshakeRecord = 22

var (
	errPeerIsPlain = errors.New("TLS against plain text: the listener has no secret or TLS config, and the caller has one")
	errPeerIsTLS   = errors.New("plain text against TLS: the listener has a secret or TLS config, and the caller has none")
)

// A wireConn is a socket that carries frames.
type wireConn struct {
	socket net.Conn
	stream net.Conn    // the socket, or TLS over it
	cork   *corkedConn // nil in plain text
	frames frameReader
	stats  *counters

	// progress counts the signs that the peer is alive: reads, and writes too
	// large for the kernel to keep absorbing.
	progress atomic.Uint64
}

func newWireConn(socket net.Conn, stats *counters) *wireConn {
	w := &wireConn{socket: socket, stream: socket, stats: stats}
	w.frames.src = w
	return w
}

func (w *wireConn) Read(p []byte) (int, error) {
	n, err := w.stream.Read(p[:min(len(p), writeSize)])
	w.progress.Add(1)
	w.stats.receivedBytes.Add(int64(n))
	return n, err
}

// startTLS shakes hands as side, which is tls.Client or tls.Server. After an error the stream stays plain.
// The socket's deadline does not reach the user's callbacks, so ctx must have it too.
func (w *wireConn) startTLS(ctx context.Context, side func(net.Conn, *tls.Config) *tls.Conn, cfg *tls.Config) error {
	cork := &corkedConn{Conn: w.socket}
	conn := side(cork, cfg)
	if err := conn.HandshakeContext(ctx); err != nil {
		return fmt.Errorf("TLS handshake: %w", err)
	}
	w.stream, w.cork = conn, cork
	return nil
}

// open runs one end's half of the opening exchange, which must end by the deadline.
func (w *wireConn) open(ctx context.Context, deadline time.Time, half func(context.Context) error) error {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	if err := w.socket.SetDeadline(deadline); err != nil {
		return err
	}
	if err := half(ctx); err != nil {
		return err
	}
	return w.socket.SetDeadline(time.Time{})
}

// isPlainFrame reports whether TLS failed because the peer sent a frame.
func isPlainFrame(err error) bool {
	record, ok := errors.AsType[tls.RecordHeaderError](err)
	return ok && record.RecordHeader[0] == frameVersion
}

// greet is the caller's half of the opening exchange. Under TLS 1.3 only the
// answer shows that the listener accepted the caller's certificate.
func (w *wireConn) greet(ctx context.Context, cfg *tls.Config, addr string) error {
	if cfg != nil {
		if err := w.startTLS(ctx, tls.Client, withServerName(cfg, addr)); isPlainFrame(err) {
			return errPeerIsPlain
		} else if err != nil {
			return err
		}
	}
	if err := w.write(textFrame(kindHello, 0, helloMagic)); err != nil {
		return err
	}
	f, err := w.frames.frame()
	if err != nil {
		return err
	}
	if f.kind == kindError || f.kind == kindRefusal {
		return farewell(f, addr)
	}
	return checkHello(f)
}

// awaitGreeting is the listener's half, up to its answer.
func (w *wireConn) awaitGreeting(ctx context.Context, cfg *tls.Config) error {
	if cfg != nil {
		if err := w.startTLS(ctx, tls.Server, cfg); isPlainFrame(err) {
			return errPeerIsTLS
		} else if err != nil {
			return err
		}
	}
	h, err := w.frames.header()
	if err != nil {
		if bytes.HasPrefix(w.frames.unread, []byte{tlsHandshakeRecord}) {
			return errPeerIsPlain
		}
		return err
	}
	if h.kind != kindHello {
		return misplaced(h.kind) // before its payload, which may be large
	}
	f, err := w.frames.payload(h)
	if err != nil {
		return err
	}
	return checkHello(f)
}

// checkHello ignores what follows the magic, so that a later release can offer features there.
func checkHello(f frame) error {
	if f.kind != kindHello || !bytes.HasPrefix(f.Head, []byte(helloMagic)) {
		return fmt.Errorf("%w: the first frame is not a hello that starts with %q", errBadFrame, helloMagic)
	}
	return nil
}

// farewell is the error for a frame with which the listener closes a connection.
func farewell(f frame, addr string) error {
	if f.kind == kindRefusal {
		return peerError(ErrOverloaded, addr, string(f.Head))
	}
	return peerError(ErrUnreachable, addr, string(f.Head))
}

// linger reads until the peer hangs up. To close with bytes unread would reset
// the connection, and the peer might never see the last frame.
func (w *wireConn) linger() {
	if w.socket.SetReadDeadline(time.Now().Add(lingerTimeout)) == nil {
		_, _ = io.CopyN(io.Discard, w.socket, MaxHeadSize+MaxBodySize) // the socket closes next, whatever happens
	}
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}
