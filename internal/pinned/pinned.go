// Package pinned marks the few small objects whose loss costs far more than one
// miss, such as the HTTP cache's list of purges. The mark is part of the key, so
// it passes through any wrapper, tier or peer, and a store that ignores it is
// still correct.
package pinned

import "strings"

// Prefix begins the key of an object that stores should not evict.
const Prefix = "\x00pin/"

// Key reports whether key has the mark.
func Key(key string) bool { return strings.HasPrefix(key, Prefix) }
