package read

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

func FuzzOnlyAWrappedSentinelKeepsItsIdentity(f *testing.F) {
	s, err := NewSentinels([]error{io.EOF})
	if err != nil {
		f.Fatal(err)
	}
	for _, text := range []string{"", "EOF", " [is]", s.outcome(io.EOF).Text, string(make([]byte, 5000))} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got := s.err(s.outcome(errors.New(text))); errors.Is(got, io.EOF) || len(text) <= maxErrorText && got.Error() != ErrLoad.Error()+": "+text {
			t.Errorf("%q became %q", text, got)
		}
		if o := s.outcome(fmt.Errorf("%s%w", text, io.EOF)); !errors.Is(s.err(o), io.EOF) || len(o.Text) > 4096 {
			t.Errorf("the sentinel was lost from %q", o.Text)
		}
		if !errors.Is(s.err(protocol.Outcome{Status: protocol.Failed, Text: text}), ErrLoad) {
			t.Errorf("%q is no ErrLoad", text)
		}
	})
}
