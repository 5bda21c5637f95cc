// Package bench compares the library with its peers, in the same run. It is a
// module of its own, so that no peer enters a user's go.mod.
package bench
