package icp

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type exchange struct{ query, reply []byte }

func recorded(t testing.TB) map[string]exchange {
	text, err := os.ReadFile("testdata/squid.tsv")
	if err != nil {
		t.Fatal(err)
	}
	rows := map[string]exchange{}
	for line := range strings.Lines(string(text)) {
		if f := strings.Split(line, "\t"); line[0] != '#' {
			query, queryErr := hex.DecodeString(f[2])
			reply, replyErr := hex.DecodeString(f[3])
			if err := errors.Join(queryErr, replyErr); err != nil {
				t.Fatal(err)
			}
			rows[f[1]] = exchange{query, reply}
		}
	}
	return rows
}

func TestGoldenDatagramsDecodeAndEncodeToTheSameBytes(t *testing.T) {
	rows := recorded(t)
	for name, row := range rows {
		for _, datagram := range [][]byte{row.query, row.reply} {
			m, err := Decode(datagram)
			if again, _ := m.AppendBinary([]byte("x")); err != nil || !bytes.Equal(again[1:], datagram) {
				t.Errorf("%s: %x came back as %x, %v", name, datagram, again[1:], err)
			}
		}
	}
	const cached = "http://example.com/cached"
	for want, datagram := range map[Message][]byte{
		{Op: OpQuery, Number: 6, URL: "http://example.com/sibhit?q=1"}:       rows["sibhit?q=1"].query,
		{Op: OpHit, Number: 8, Options: 1 << 30, OptionData: 1, URL: cached}: rows["flag-src-rtt"].reply,
		{Op: OpDenied, Number: 3, URL: cached}:                               rows["denied"].reply,
	} {
		if got, err := Decode(datagram); got != want {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func TestMalformedDatagramIsRefusedByName(t *testing.T) {
	good := recorded(t)["hit"].query
	with := func(i int, b byte) []byte {
		changed := bytes.Clone(good)
		changed[i] = b
		return changed
	}
	for cause, datagram := range map[string][]byte{
		"20 bytes": good[:20], "version 3": with(1, 3), "opcode 23": with(0, 23), "claims 50": good[:49],
		"only NUL": with(30, 0), "ends with": with(49, 'x'), "want a URL": with(3, 22)[:22],
	} {
		if _, err := Decode(datagram); !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%x gave %v; want %q", datagram, err, cause)
		}
	}
}

func TestEncodingRefusesWhatNoPeerCouldRead(t *testing.T) {
	longest := strings.Repeat("u", MaxMessageSize-25)
	for m, want := range map[Message]error{
		{Op: OpQuery, URL: longest}: nil, {Op: OpQuery, URL: longest + "u"}: coopcache.ErrTooLarge,
		{Op: OpHit, URL: "a\x00b"}: ErrMalformed, {}: ErrMalformed,
	} {
		if _, err := m.AppendBinary(nil); !errors.Is(err, want) {
			t.Errorf("opcode %d with %d bytes gave %v; want %v", m.Op, len(m.URL), err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, row := range recorded(f) {
		f.Add(row.query)
		f.Add(row.reply)
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		m, err := Decode(datagram)
		if err != nil {
			return
		}
		again, err := m.AppendBinary(nil)
		if back, _ := Decode(again); err != nil || len(again) != len(datagram) || back != m {
			t.Fatalf("%+v came back as %+v, %v", m, back, err)
		}
	})
}
