package typed_test

import (
	"context"
	"errors"
	"math"
	"reflect"
	"strconv"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/typed"
)

// through reads a key whose loader returns v, and reports whether that was called.
func through[V any](t *testing.T, under coopcache.Cache, v V) (loaded bool) {
	t.Helper()
	c := open(t, typed.Config[V]{Cache: under, Name: "n", Load: func(context.Context, string) (V, error) { loaded = true; return v, nil }})
	if got, err := c.Get(t.Context(), "k"); err != nil || !reflect.DeepEqual(got, v) {
		t.Errorf("got %#v, %v; want %#v", got, err, v)
	}
	return loaded
}

func TestValueOfAnEarlierTypeIsAMiss(t *testing.T) {
	type tree struct {
		When     time.Time
		Children []*tree
	}
	m := newMemory(t)
	for i, loaded := range []bool{
		through(t, m, "\xff not UTF-8"),
		through(t, m, struct{ ID int }{1}),
		through(t, m, struct{ ID string }{"1"}),
		through(t, m, struct{ Key string }{"1"}),
		through(t, m, struct{ Key, Added string }{"1", "2"}),
		!through(t, m, &struct{ Added, Key, hidden string }{"2", "1", ""}),
		through(t, m, tree{Children: []*tree{{}}}),
		through(t, m, (*user)(nil)),
		through(t, m, map[string]int{"a": 1}),
		through(t, m, "text"),
		!through(t, m, []byte("text")),
	} {
		if !loaded {
			t.Errorf("step %d is wrong about whether the type changed", i)
		}
	}
}

func TestBytesAreNotCopiedOnARead(t *testing.T) {
	buffer := []byte("value")
	c := open(t, typed.Config[[]byte]{Cache: newMemory(t), Name: "n", Load: func(context.Context, string) ([]byte, error) { return buffer, nil }})
	first, _ := c.Get(t.Context(), "k")
	buffer[0] = '!'
	if second, _ := c.Get(t.Context(), "k"); string(second) != "value" || &first[0] != &second[0] || cap(second) != len(second) {
		t.Errorf("got %q at %p and %p", second, first, second)
	}
}

type decimal struct{ base int }

func (d decimal) Append(dst []byte, v int) ([]byte, error) {
	return strconv.AppendInt(dst, int64(v), d.base), nil
}
func (decimal) Decode(data []byte) (int, error) { return strconv.Atoi(string(data)) }

func TestCodecThatCannotReadItsOwnBytesIsAnError(t *testing.T) {
	for base, want := range map[int]error{10: nil, 16: strconv.ErrSyntax} {
		c := open(t, typed.Config[int]{Cache: newMemory(t), Name: "n", Codec: decimal{base}, Load: func(context.Context, string) (int, error) { return 255, nil }})
		if got, err := c.Get(t.Context(), "k"); !errors.Is(err, want) || err == nil && got != 255 {
			t.Errorf("base %d: got %d, %v", base, got, err)
		}
	}
}

func TestWhatJSONCannotHoldIsAnError(t *testing.T) {
	type secret struct{ n int }
	_, err := typed.New(typed.Config[*secret]{Cache: newMemory(t), Name: "n", Load: func(context.Context, string) (*secret, error) { return &secret{1}, nil }})
	if !errors.Is(err, coopcache.ErrConfig) {
		t.Errorf("a type with no exported field gave %v", err)
	}
	c := open(t, typed.Config[float64]{Cache: newMemory(t), Name: "n", Load: func(context.Context, string) (float64, error) { return math.NaN(), nil }})
	if _, err := c.Get(t.Context(), "k"); err == nil {
		t.Error("NaN gave no error")
	}
}

func TestStoredBytesStayReadable(t *testing.T) {
	m := newMemory(t)
	const header = "\x01\x00" + "12345678" + "\x00\x00\x00\x00\x00\x00\x00\x00" + "\x00\x00\x00\x00\x00\x00\x00\x00"
	must(t, m.Put(t.Context(), "\x00pin/typed:1:n:", coopcache.Object{Value: []byte("12345678")}))
	must(t, m.Put(t.Context(), "typed:1:n:k", coopcache.Object{Value: []byte(header + "s" + "text")}))
	if through(t, m, "text") {
		t.Error("the stored string was not used")
	}
	must(t, m.Put(t.Context(), "typed:1:n:k", coopcache.Object{Value: []byte(header + "j" + "\xcc\x4d\xe4\x00\xa1\x60\x2a\x83" + `{"Name":"a","Edition":1}`)}))
	if through(t, m, user{"a", 1}) {
		obj, _ := m.Get(t.Context(), "typed:1:n:k")
		t.Errorf("the stored struct was replaced by %q", obj.Value)
	}
}

func FuzzAnyStoredBytesAreAValueOrAMiss(f *testing.F) {
	f.Add([]byte("\x01\x0012345678\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01j{}"))
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, stored []byte) {
		m := newMemory(t)
		must(t, m.Put(t.Context(), "\x00pin/typed:1:n:", coopcache.Object{Value: []byte("12345678")}))
		must(t, m.Put(t.Context(), "typed:1:n:k", coopcache.Object{Value: stored}))
		c := open(t, typed.Config[user]{Cache: m, Name: "n", Load: func(context.Context, string) (user, error) { return user{}, nil }})
		if _, err := c.Get(t.Context(), "k"); err != nil && !errors.Is(err, coopcache.ErrNotFound) {
			t.Error(err)
		}
	})
}
