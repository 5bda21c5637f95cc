package transport

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"net"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"pgregory.net/rapid"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func encode(frames ...frame) (b []byte) {
	for _, f := range frames {
		b = append(append(f.appendHeader(b), f.Head...), f.Body...)
	}
	return b
}

func decodeAll(src io.Reader) (frames []frame, err error) {
	r := frameReader{src: src}
	for {
		f, err := r.frame()
		if err != nil {
			return frames, err
		}
		frames = append(frames, f)
	}
}

// A rawPeer is a socket on which a test speaks the protocol by hand.
type rawPeer struct {
	net.Conn
	t *testing.T
}

func newRawPeer(t *testing.T, conn net.Conn, err error) rawPeer {
	t.Helper()
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	return rawPeer{conn, t}
}

func rawDial(t *testing.T, addr string) rawPeer {
	conn, err := net.Dial("tcp", addr)
	return newRawPeer(t, conn, err)
}

func rawListen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func rawAccept(t *testing.T, l net.Listener) rawPeer {
	conn, err := l.Accept()
	return newRawPeer(t, conn, err)
}

func (p rawPeer) say(hexBytes string) {
	p.t.Helper()
	_, err := p.Write(unhex(hexBytes))
	must(p.t, err)
}

func (p rawPeer) expect(hexBytes string) {
	p.t.Helper()
	want := unhex(hexBytes)
	got := make([]byte, len(want))
	if _, err := io.ReadFull(p, got); err != nil || !bytes.Equal(got, want) {
		p.t.Fatalf("read %x and %v, want %x", got, err, want)
	}
}

// greeted sends a hello and reads one, which serves either end.
func (p rawPeer) greeted() rawPeer {
	p.t.Helper()
	p.say(goldenHello)
	p.expect(goldenHello)
	return p
}

var badFrames = []struct{ name, bytes, want string }{
	{"short header", "01 02 80 00 00", "truncated after 5 of the 24 bytes of its header"},
	{"short head", "01 02 80 00 0000ea60 0000000000000001 00000003 00000000 6b", "truncated after 1 of the 3 bytes of its head"},
	{"short body", "01 02 80 00 0000ea60 0000000000000001 00000000 00100000 6b", "truncated after 1 of the 1048576 bytes of its body"},
	{"long head", "01 02 80 00 0000ea60 0000000000000001 00100001 00000000", "oversized head of 1048577 bytes"},
	{"long body", "01 02 80 00 0000ea60 0000000000000001 00000000 ffffffff", "oversized body of 4294967295 bytes"},
	{"ping with a body", "01 06 00 00 00000000 0000000000000000 00000000 00000001", "oversized body"},
	{"kind", "01 63 00 00 00000000 0000000000000001 00000000 00000000", "unknown kind 99"},
	{"flags", "01 02 80 01 0000ea60 0000000000000001 00000000 00000000", "unknown flags"},
	{"version", "02", "unknown version 2, want 1"},
	{"second hello", goldenHello, "out of place"},
}

// lastWords ends p's half of the connection, and returns the error with which the listener closes.
func (p rawPeer) lastWords() error {
	p.t.Helper()
	must(p.t, p.Conn.(*net.TCPConn).CloseWrite())
	frames, err := decodeAll(p)
	if len(frames) != 1 || frames[0].id != 0 {
		p.t.Fatalf("got %v and %v, want one closing frame", frames, err)
	}
	return farewell(frames[0], "listener")
}

func TestBadFrameGetsAnErrorAndLeavesTheNodeServing(t *testing.T) {
	var log logBuffer
	a, b := listen(t, Config{}, nil), listen(t, Config{Logger: log.logger()}, echo)
	for _, bad := range badFrames {
		t.Run(bad.name, func(t *testing.T) {
			p := rawDial(t, b.Addr()).greeted()
			p.say(bad.bytes)
			wantText(t, p.lastWords(), ErrUnreachable, bad.want)
			must(t, ping(a, b.Addr()))
		})
	}
	if got := b.Stats().Malformed; got != int64(len(badFrames)) || !strings.Contains(log.String(), "truncated") {
		t.Errorf("counted %d of %d bad frames, and logged %q", got, len(badFrames), log.String())
	}
}

func TestConnectionMustOpenWithAHello(t *testing.T) {
	b := listen(t, Config{}, echo)
	for first, want := range map[string]string{
		goldenRequest: "out of place",
		hex.EncodeToString([]byte("GET / HTTP/1.1\r\n\r\n")):         "unknown version 71",
		"01 01 00 00 00000000 0000000000000000 00000001 00000000 78": "not a hello",
	} {
		p := rawDial(t, b.Addr())
		p.say(first)
		wantText(t, p.lastWords(), ErrUnreachable, want)
	}
}

func TestBadFrameFromAListenerFailsTheCallAtOnce(t *testing.T) {
	for _, bad := range badFrames {
		t.Run(bad.name, func(t *testing.T) {
			l, a := rawListen(t), listen(t, Config{DialOnly: true}, nil)
			errs := make(chan error, 1)
			go func() { _, err := send(a, l.Addr().String(), goldenMessage); errs <- err }()
			p := rawAccept(t, l).greeted()
			p.expect(goldenRequest)
			p.say(bad.bytes)
			p.Close()
			wantText(t, <-errs, ErrUnreachable, bad.want)
		})
	}
}

func TestTimeoutRoundsUpToMilliseconds(t *testing.T) {
	for d, want := range map[time.Duration]uint32{1: 1, ms: 1, ms + 1: 2, math.MaxInt64: math.MaxUint32} {
		if got := toMillis(d); got != want {
			t.Errorf("%v became %d ms, want %d", d, got, want)
		}
	}
}

// A recordingConn keeps what is written to it.
type recordingConn struct {
	net.Conn
	written []byte
}

func (c *recordingConn) SetWriteDeadline(time.Time) error { return nil }

func (c *recordingConn) Write(p []byte) (int, error) {
	c.written = append(c.written, p...)
	return len(p), nil
}

// A choppedReader returns at most size bytes a read.
type choppedReader struct {
	io.Reader
	size int
}

func (r choppedReader) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(len(p), r.size)]) }

func TestFramesSurviveAnyBatchingAndSplitting(t *testing.T) {
	data := randomBytes(2 * writeSize)
	part := rapid.Custom(func(t *rapid.T) []byte {
		edge := rapid.SampledFrom([]int{30, plainCopySize, idleBufferSize, tlsCopySize, busyBufferSize, writeSize}).Draw(t, "edge")
		return data[rapid.IntRange(0, 99).Draw(t, "start"):][:edge+rapid.IntRange(-30, 30).Draw(t, "offset")]
	})
	frames := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) frame {
		return frame{kind: kindReply, id: rapid.Uint64().Draw(t, "id"), Message: Message{part.Draw(t, "head"), part.Draw(t, "body")}}
	}), 1, 8)
	rapid.Check(t, func(t *rapid.T) {
		sent, socket := frames.Draw(t, "frames"), new(recordingConn)
		w := newWireConn(socket, new(counters))
		if rapid.Bool().Draw(t, "corked") {
			w.cork = &corkedConn{Conn: socket}
			w.stream = w.cork
		}
		if err := w.write(sent...); err != nil {
			t.Fatal(err)
		}
		got, err := decodeAll(choppedReader{bytes.NewReader(socket.written), rapid.IntRange(20, 100_000).Draw(t, "read")})
		if !errors.Is(err, io.EOF) || !bytes.Equal(encode(got...), encode(sent...)) {
			t.Fatalf("decoded %d of %d frames, with error %v", len(got), len(sent), err)
		}
	})
}

func FuzzFrameReader(f *testing.F) {
	f.Add(unhex(goldenHello + goldenRequest + goldenReply + goldenError + goldenRefusal + goldenPing + goldenPong))
	for _, bad := range badFrames {
		f.Add(unhex(bad.bytes))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		frames, err := decodeAll(bytes.NewReader(data))
		again := encode(frames...)
		if !bytes.HasPrefix(data, again) || errors.Is(err, errBadFrame) != (len(again) < len(data)) {
			t.Fatalf("decoded %x from %x, with error %v", again, data, err)
		}
		slow, slowErr := decodeAll(iotest.OneByteReader(bytes.NewReader(data)))
		if !bytes.Equal(encode(slow...), again) || slowErr.Error() != err.Error() {
			t.Fatalf("a byte at a time gives %v, and all at once %v", slowErr, err)
		}
	})
}
