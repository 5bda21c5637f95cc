package dht

import (
	"bytes"
	"strings"
	"testing"
)

func TestMalformedMessagesNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"02 03 00 00":        "version is 2",
		"01 09 00 00":        "operation is 9",
		"01 01 00 KEY 41 00": "65, the limit is 64",
		"01 03 00 41":        "65, the limit is 64",
		"01 02 00 A 00 00":   "no address",
		"01 02 00 A ad02":    "301, the limit is 300",
	} {
		if _, err := decodeRequest(unhex(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the request %s gives the error %v, want %q", text, err, want)
		}
	}
	for text, want := range map[string]string{
		"01 06 A 03 613a31 00":   "status is 6",
		"01 02 A 03 613a31 00":   "referral names 0 peers",
		"01 01 A 03 613a31 a104": "545, the limit is 544",
	} {
		if _, err := decodeReply(unhex(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the reply %s gives the error %v, want %q", text, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for text := range goldenRequests {
		f.Add(unhex(f, text))
	}
	for text := range goldenReplies {
		f.Add(unhex(f, text))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if q, err := decodeRequest(b); err == nil && !bytes.HasPrefix(b, q.encode()) {
			t.Errorf("the request %x is encoded again as %x", b, q.encode())
		}
		if r, err := decodeReply(b); err == nil && !bytes.HasPrefix(b, r.encode()) {
			t.Errorf("the reply %x is encoded again as %x", b, r.encode())
		}
	})
}
