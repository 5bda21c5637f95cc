package tulip

import "strings"

// HashBy names the part of a key that decides its place. Keys are read as
// scheme://host/path, with an optional query, and an optional NUL and suffix as
// package httpcache adds. The scheme may be missing.
type HashBy uint8

const (
	// ByKey hashes the whole key. It spreads load best, and spreads the chunks of a large body.
	ByKey HashBy = iota

	// ByDirectory keeps the keys of one directory together, with their suffixes.
	ByDirectory

	// ByHost keeps the keys of one host together, whatever their scheme.
	ByHost
)

// Part returns the part of key that is hashed. Give it to any other placer to keep the same keys together.
func (h HashBy) Part(key string) string {
	if h == ByKey {
		return key
	}
	if i := strings.IndexAny(key, "\x00?"); i >= 0 {
		key = key[:i]
	}
	if scheme, rest, ok := strings.Cut(key, "://"); ok && !strings.Contains(scheme, "/") {
		key = rest
	}
	end := strings.IndexByte(key, '/')
	if h == ByDirectory {
		end = strings.LastIndexByte(key, '/')
	}
	if end < 0 {
		return key
	}
	return key[:end]
}
