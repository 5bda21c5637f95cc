package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"testing"
	"time"
)

func TestTimesOutOfRangeKeepTheirSide(t *testing.T) {
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	for _, in := range []time.Time{{}, time.Unix(0, 0), now, now.AddDate(-500, 0, 0), now.AddDate(5000, 0, 0)} {
		r := NewReader(AppendTime(nil, in))
		if out := r.Time(); r.Finish() != nil || out.IsZero() != in.IsZero() || out.Compare(now) != in.Compare(now) {
			t.Errorf("%v came back as %v (%v)", in, out, r.Err())
		}
	}
}

// Whatever decodes must encode to the same bytes, so each message has one form.
func FuzzReader(f *testing.F) {
	f.Add(AppendTime(binary.AppendUvarint(AppendString(AppendBool(nil, true), "key"), 300), time.Unix(1, 0)))
	f.Add([]byte{0, 0x80, 0})
	f.Add([]byte{0, 17})
	f.Fuzz(func(t *testing.T, in []byte) {
		r := NewReader(in)
		flag, text, number, when := r.Bool(), r.String(16), r.Uvarint(), r.Time()
		if err := r.Finish(); err != nil {
			if !errors.Is(err, ErrMalformed) {
				t.Fatalf("error %v is not ErrMalformed", err)
			}
			return
		}
		if out := AppendTime(binary.AppendUvarint(AppendString(AppendBool(nil, flag), text), number), when); len(text) > 16 || !bytes.Equal(in, out) {
			t.Fatalf("%x decodes, but encodes as %x", in, out)
		}
	})
}
