// Package coopcache is the vocabulary that the library's cooperative caching
// primitives share. It holds interfaces and errors, and does no work itself.
//
// An [Object] is a value with an expiry time and a version. A [Store] holds
// objects by key; memory, disk, a client cluster and a proxy array are each
// one, and they stack as tiers. A [Cache] is a store that fills its own misses
// by calling a [Loader]. The right to run the one load of a key is its lease.
// A [Placer] says which [Member] of a group owns a key.
//
// Most programs start with package store for a cache and package httpcache to
// put it in front of an HTTP handler.
package coopcache
