// Package typed caches Go values in any [coopcache.Cache]: in memory, or in an array
// of processes that then loads each key once.
//
// A [Cache] has a name, a loader and a lifetime. It encodes the values, loads the
// missing keys of a batch with one call, remembers which keys are absent, refreshes
// values in the background before they expire, and can be emptied on every node at
// once. docs/typed.md is the guide.
package typed
