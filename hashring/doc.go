// Package hashring places keys on members by consistent hashing.
//
// A ring is the circle of 32-bit numbers. Each member stands on it at many
// points, also known as virtual nodes, and a key's hash is a position on it. An
// arc is a run of positions that have one owner.
//
//   - [Ring] is the default: weighted, independent of the order of the list, and
//     as fast with hundreds of members as a hash and one memory read.
//   - [Jump] needs no memory, for numbered shards of equal size.
//   - [Nginx] chooses the same server as nginx's "hash … consistent".
//   - [Bounded] caps each member's share of the requests in flight, over any placer.
//
// The first three are each a [coopcache.Placer]. They are immutable: to change
// members, build another and publish it with an [sync/atomic.Pointer]. A placement
// is the same on every architecture and in every release.
package hashring
