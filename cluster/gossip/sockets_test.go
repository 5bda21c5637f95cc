package gossip

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A tally counts memberlist's lines that hold a text, by level.
type tally struct {
	slog.Handler
	text          string
	all, warnings atomic.Int64
}

func (*tally) Enabled(context.Context, slog.Level) bool { return true }

func (c *tally) Handle(_ context.Context, r slog.Record) error {
	r.Attrs(func(a slog.Attr) bool {
		if a.Key == "memberlist" && strings.Contains(a.Value.String(), c.text) {
			if r.Level >= slog.LevelWarn {
				c.warnings.Add(1)
			}
			c.all.Add(1)
		}
		return true
	})
	return nil
}

func TestStrayPacketsDoNotFloodTheLog(t *testing.T) {
	t.Parallel()
	log, cfg := &tally{text: "unacceptable label"}, config("a")
	cfg.Logger = slog.New(log)
	a, _ := join(t, cfg)
	conn, began := must(net.Dial("udp", a.Addr())), time.Now()
	defer conn.Close()
	testenv.Eventually(t, "twenty have come", func() bool {
		_, _ = conn.Write([]byte("stray"))
		return log.all.Load() >= 20
	})
	if n := log.warnings.Load(); n < 1 || n > 1+int64(time.Since(began)/(10*time.Second)) {
		t.Errorf("%d warnings in %v", n, time.Since(began))
	}
}

// memberlist's seal does not cover the byte that says whether the text is padded.
// With that byte zeroed, a genuine message ends in a length that is out of range.
func TestMessageWithADamagedCipherVersionIsDropped(t *testing.T) {
	t.Parallel()
	cfg := config("a")
	cfg.Secret = goldenSecret
	a, _ := join(t, cfg)
	label := []byte("coopcache/" + t.Name())
	labelled := append([]byte{244, byte(len(label))}, label...)
	damaged := func(covered []byte) []byte {
		gcm, nonce := must(cipher.NewGCM(must(aes.NewCipher(unhex(goldenKey))))), make([]byte, 12)
		return gcm.Seal(append([]byte{0}, nonce...), nonce, slices.Repeat([]byte{0xc0}, 20), covered)
	}
	header := binary.BigEndian.AppendUint32([]byte{10}, uint32(len(damaged(nil))))
	stream := slices.Concat(header, damaged(slices.Concat(header, label)))

	udp, tcp := must(net.Dial("udp", a.Addr())), must(net.Dial("tcp", a.Addr()))
	defer udp.Close()
	defer tcp.Close()
	must(udp.Write(slices.Concat(labelled, damaged(label))))
	must(tcp.Write(slices.Concat(labelled, stream)))
	_, _ = io.Copy(io.Discard, tcp)

	seed := must(net.Listen("tcp", "127.0.0.1:0"))
	defer seed.Close()
	go func() {
		if conn, err := seed.Accept(); err == nil {
			defer conn.Close()
			_, _ = conn.Write(stream)
			_, _ = io.Copy(io.Discard, conn)
		}
	}()
	if a.join(seed.Addr().String()) == nil {
		t.Error("joined through a damaged reply")
	}

	cfg = config("b", a)
	cfg.Secret = goldenSecret
	b, _ := join(t, cfg)
	wantList(t, "a b", a, b)
}

// memberlist's Shutdown ends neither a Join nor an exchange that another has begun.
func TestCloseEndsTheExchangesUnderWay(t *testing.T) {
	t.Parallel()
	log, cfg := &tally{text: "Stream connection"}, config("a")
	cfg.Logger, cfg.ProbeInterval = slog.New(log), time.Hour // and so is every timeout
	a, _ := join(t, cfg)
	frozen := must(net.Listen("tcp", "127.0.0.1:0"))
	defer frozen.Close()
	a.loops.Go(func(context.Context) { _ = a.join(frozen.Addr().String()) })
	out, in := must(frozen.Accept()), must(net.Dial("tcp", a.Addr()))
	defer out.Close()
	defer in.Close()
	testenv.Eventually(t, "the caller is accepted", func() bool { return log.all.Load() > 0 })

	go a.Close()
	for _, conn := range []net.Conn{out, in} {
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		if _, err := io.Copy(io.Discard, conn); err != nil {
			t.Error(err)
		}
	}
}

func TestMembersMeetOverIPv6(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skip(err)
	}
	l.Close()
	over6 := func(cfg Config) Config { cfg.Addr = "[::1]:0"; return cfg }
	a, _ := join(t, over6(config("a")))
	b, _ := join(t, over6(config("b", a)))
	wantList(t, "a b", a, b)
	if !b.roster.isLive(a.Addr()) {
		t.Errorf("memberlist spells %s in another way", a.Addr())
	}
}

// memberlist panics at a Meta over 512 bytes, and refuses a label over 255.
func TestLongestNamesFit(t *testing.T) {
	t.Parallel()
	long := func(cfg Config) Config {
		cfg.Self.ID, cfg.Secret = strings.Repeat(cfg.Self.ID, MaxNameSize), goldenSecret
		cfg.Self.Addr, cfg.Array = cfg.Self.ID, strings.Repeat("n", MaxNameSize-len(t.Name()))
		return cfg
	}
	a, _ := join(t, long(config("a")))
	b, _ := join(t, long(config("b", a)))
	wantList(t, a.cfg.Self.ID+" "+b.cfg.Self.ID, a, b)
}
