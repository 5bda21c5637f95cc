package backupicp

import (
	"bytes"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

func TestDecodeNamesWhatIsWrong(t *testing.T) {
	const rest = "000102030405060708090a0b0c0d0e0f 0000000000000000"
	for cause, raw := range map[string]transport.Message{
		"truncated":        {Head: unhex(t, "01 02 00 0001")},
		"format version 2": {Head: unhex(t, "02 02 00"+rest)},
		"operation 7":      {Head: unhex(t, "01 07 00"+rest)},
		"flag is 2":        {Head: unhex(t, "01 02 02"+rest)},
		"carries no value": {Head: unhex(t, "01 02 00"+rest), Body: []byte("x")},
		"too large":        {Head: unhex(t, "01 01 00"+rest), Body: make([]byte, coopcache.MaxValueSize+1)},
	} {
		if _, err := Decode(raw); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error that says %q", err, cause)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for head, m := range golden {
		f.Add(unhex(f, head), m.Value)
	}
	f.Fuzz(func(t *testing.T, head, body []byte) {
		m, err := Decode(transport.Message{Head: head, Body: body})
		if err != nil {
			return
		}
		if again := m.Encode(); !bytes.HasPrefix(head, again.Head) || !bytes.Equal(again.Body, body) {
			t.Fatalf("%x decodes, but encodes as %x", head, again.Head)
		}
	})
}
