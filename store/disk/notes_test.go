package disk

import (
	"errors"
	"testing"

	"github.com/coopcache/coopcache"
)

func TestNotesOutlastTheStoreUntilTheyAreRemoved(t *testing.T) {
	ctx, cfg := t.Context(), Config{Dir: t.TempDir()}
	reopen := func(old *Store, want string) *Store {
		t.Helper()
		if old != nil {
			if err := old.Close(); err != nil || !errors.Is(old.WriteNote(ctx, "n", nil), coopcache.ErrClosed) {
				t.Fatalf("Close gives %v, or a closed store takes a note", err)
			}
		}
		s, err := Open(cfg)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { s.Close() })
		if got, err := s.ReadNote(ctx, "n"); err != nil || string(got) != want {
			t.Fatalf("the note is %q, %v; want %q", got, err, want)
		}
		return s
	}
	s := reopen(nil, "")
	if s.AppendNote(ctx, "n", []byte("x")) == nil || !errors.Is(s.WriteNote(ctx, "a/../b", []byte("x")), coopcache.ErrConfig) {
		t.Error("an absent note was appended to, or a path was taken for a name")
	}
	if err := errors.Join(s.WriteNote(ctx, "n", []byte("old")), s.WriteNote(ctx, "n", []byte("a")), s.AppendNote(ctx, "n", []byte("b"))); err != nil {
		t.Fatal(err)
	}
	s = reopen(s, "ab")
	if err := errors.Join(s.WriteNote(ctx, "n", nil), s.WriteNote(ctx, "n", nil)); err != nil {
		t.Fatal(err)
	}
	reopen(s, "")
}
