// Package setting fills a configuration struct from text, and words its errors.
//
// A field's key is in its tag, as in `key:"peer_listen"`. The option "inline" puts a
// struct's keys among its parent's, and "path" marks the name of a file.
//
// The zero value of a field stands for its default. So a zero or negative number is
// refused, and a field for which zero means something else is a pointer.
package setting

import (
	"fmt"
	"maps"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache"
)

// An Error is a bad setting. Its text has each key between backticks, so that a
// program can put its own flags in their place.
type Error struct{ error }

// Errorf returns an [Error]. The first key in the text is the one at fault.
func Errorf(format string, args ...any) error { return Error{fmt.Errorf(format, args...)} }

// Unwrap makes every Error a [coopcache.ErrConfig].
func (e Error) Unwrap() []error { return []error{e.error, coopcache.ErrConfig} }

// Key returns the first key in an error's text, or "".
func Key(err error) string {
	_, rest, _ := strings.Cut(err.Error(), "`")
	key, _, _ := strings.Cut(rest, "`")
	return key
}

// CheckAddrs catches a mistyped peer, which would otherwise look like one that is down.
func CheckAddrs(key string, addrs []string) error {
	for _, addr := range addrs {
		host, port, splitErr := net.SplitHostPort(addr)
		if n, err := strconv.ParseUint(port, 10, 16); splitErr != nil || err != nil || n == 0 || host == "" {
			return Errorf("`%s`: %q is not an address; want host:port", key, addr)
		}
	}
	return nil
}

// CheckListen checks an address to listen at, if there is one.
func CheckListen(key, addr string) error {
	_, port, err := net.SplitHostPort(addr)
	if n, _ := strconv.Atoi(port); err != nil && addr != "" || n < 0 || n > math.MaxUint16 {
		return Errorf("`%s` is %q; want host:port, or :port for every interface", key, addr)
	}
	return nil
}

// CheckChoice accepts a name among choices, or none.
func CheckChoice[T any](key, name string, choices map[string]T) error {
	if _, ok := choices[name]; ok || name == "" {
		return nil
	}
	return Errorf("`%s` is %q; want %s", key, name, either(slices.Sorted(maps.Keys(choices))))
}

func either(names []string) string {
	if last := len(names) - 1; last > 0 {
		return strings.Join(names[:last], ", ") + " or " + names[last]
	}
	return strings.Join(names, "")
}
