package gossip

import (
	"bytes"
	"context"
	"errors"
	"log"
	"log/slog"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/internal/quietlog"
)

// Under a key, a datagram is a label, the cipher's version and the sealed text. A
// stream has a type and a length before the version, and its reply has no label.
//
// The seal does not cover the version. If that is changed to 0, memberlist takes the
// text's last byte for a length of padding, and panics. No member sends version 0.
const (
	labelHeaderSize  = 2
	streamHeaderSize = 5
	paddedCipher     = 0
)

var errPaddedCipher = errors.New("the message is not sealed as a member's would be")

// sockets is memberlist's transport, with two changes: messages in the padded
// cipher are dropped, and Shutdown ends the streams under way.
type sockets struct {
	*memberlist.NetTransport
	sealed    bool
	labelSize int

	packets chan *memberlist.Packet
	streams chan net.Conn

	life    context.Context
	end     context.CancelFunc
	unbound loop.Signal // raised once the sockets are closed
	relays  sync.WaitGroup
}

// listen binds the sockets for m, and gives it a log that Shutdown silences.
func listen(addr *net.TCPAddr, m *memberlist.Config, logger *slog.Logger) (*sockets, error) {
	s := &sockets{
		sealed: m.SecretKey != nil, labelSize: labelHeaderSize + len(m.Label),
		packets: make(chan *memberlist.Packet), streams: make(chan net.Conn), unbound: make(loop.Signal, 1),
	}
	s.life, s.end = context.WithCancel(context.Background())
	m.Logger = log.New(logWriter{s.life, logger, quietlog.New(logger)}, "", 0)
	cfg := &memberlist.NetTransportConfig{BindAddrs: []string{addr.IP.String()}, BindPort: addr.Port, Logger: m.Logger}
	// A port that is free for TCP may be taken for UDP.
	for try := 0; s.NetTransport == nil; try++ {
		var err error
		if s.NetTransport, err = memberlist.NewNetTransport(cfg); err != nil && (addr.Port != 0 || try == 10) {
			s.end()
			return nil, err
		}
	}
	s.relays.Go(s.relay)
	return s, nil
}

// relay goes on until the sockets are closed, since their Shutdown waits for a reader.
func (s *sockets) relay() {
	for {
		select {
		case p := <-s.NetTransport.PacketCh():
			if !s.sealed || len(p.Buf) <= s.labelSize || p.Buf[s.labelSize] != paddedCipher {
				offer(s.life, s.packets, p)
			}
		case conn := <-s.NetTransport.StreamCh():
			offer(s.life, s.streams, s.guard(conn, s.labelSize))
		case <-s.unbound:
			return
		}
	}
}

func offer[T any](ctx context.Context, to chan<- T, v T) {
	select {
	case to <- v:
	case <-ctx.Done():
	}
}

func (s *sockets) PacketCh() <-chan *memberlist.Packet { return s.packets }
func (s *sockets) StreamCh() <-chan net.Conn           { return s.streams }

func (s *sockets) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return s.DialTimeout(to.Addr, timeout)
}

func (s *sockets) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: timeout}).DialContext(s.life, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return s.guard(conn, 0), nil
}

func (s *sockets) Shutdown() error {
	s.end()
	err := s.NetTransport.Shutdown()
	s.unbound.Raise()
	s.relays.Wait()
	return err
}

// A stream is a connection that closes with the sockets.
type stream struct {
	net.Conn
	forget    func() bool
	toVersion int // bytes to read before the cipher's version; negative past it
}

func (s *sockets) guard(conn net.Conn, labelSize int) net.Conn {
	c := &stream{Conn: conn, forget: context.AfterFunc(s.life, func() { conn.Close() }), toVersion: -1}
	if s.sealed {
		c.toVersion = labelSize + streamHeaderSize
	}
	return c
}

func (c *stream) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if at := c.toVersion; at >= 0 {
		if c.toVersion -= n; at < n && p[at] == paddedCipher {
			c.Close()
			return 0, errPaddedCipher
		}
	}
	return n, err
}

// Write closes the stream if it fails, which memberlist omits when it is the label that fails.
func (c *stream) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil {
		c.Close()
	}
	return n, err
}

func (c *stream) Close() error {
	c.forget()
	return c.Conn.Close()
}

// logWriter passes memberlist's lines to slog. Any stranger can cause an error, so few are warnings.
type logWriter struct {
	life   context.Context // memberlist's timers and probes outlast its Shutdown
	logger *slog.Logger
	quiet  *quietlog.Logger
}

func (w logWriter) Write(line []byte) (int, error) {
	if w.life.Err() == nil {
		text := string(bytes.TrimSpace(line))
		if !isNews(text) || !w.quiet.Warn("gossip", "memberlist", text) {
			w.logger.Debug("gossip", "memberlist", text)
		}
	}
	return len(line), nil
}

// isNews leaves out the failures to reach a member that is gone.
func isNews(line string) bool {
	routine := func(part string) bool { return strings.Contains(line, part) }
	return strings.HasPrefix(line, "[ERR") && !routine("Failed to send") && !routine("Push/Pull with") && !routine("Failed fallback")
}
