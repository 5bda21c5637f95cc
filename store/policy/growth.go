package policy

import "math/bits"

// The ghost and the sketch grow by linear hashing: a table of n buckets gains
// one by splitting one, so that no call pauses to move the whole table.

// bucketOf returns the bucket of a hash in a table of n.
func bucketOf(hash uint64, n int) int {
	high := uint64(1) << (bits.Len(uint(n)) - 1)
	i := hash & (2*high - 1)
	if i >= uint64(n) {
		i -= high
	}
	return int(i)
}

// nextToSplit returns the bucket whose hashes a table of n shares out when it gains one.
func nextToSplit(n int) int { return n - 1<<(bits.Len(uint(n))-1) }
