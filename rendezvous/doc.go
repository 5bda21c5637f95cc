// Package rendezvous places keys on members by highest-random-weight hashing:
// every member gets a score for the key, and the best score wins.
//
//   - [Table] is the default: weighted, evenly balanced, independent of the order
//     of the list, and a few bytes a member. A class is the members of one weight.
//   - [CARP] is the Cache Array Routing Protocol, either as draft-vinod-carp-v1-03
//     has it ([NewCARP]) or exactly as Squid does it ([NewSquid]). A multiplier is
//     the factor by which CARP scales a member's scores to give it its share.
//   - [Membership] reads and writes CARP's membership table.
//
// Table and CARP are each a [coopcache.Placer]. They are immutable: to change
// members, build another and publish it with an [sync/atomic.Pointer]. A placement
// is the same on every architecture and in every release.
package rendezvous
