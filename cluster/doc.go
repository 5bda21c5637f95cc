// Package cluster makes many processes act as one [coopcache.Cache]: an array.
//
// Each process runs a [Node]. A [Membership] lists the array's members, and a
// [coopcache.Placer] gives each key its owners among them. The first owner is the
// key's primary and the next its secondary. A client is a node that owns nothing.
//
// A read asks the primary, or the secondary when the primary is sick (it failed a
// call), slow or overloaded. On a miss the owner grants one caller the key's
// lease; that caller loads and hands the object back. The primary sends what it
// has stored to the secondary from time to time, in its change log. Each node also
// keeps hot copies of what it has read from others, and of the objects that
// their disks keep in the same cluster. After a start or a change of members a
// node restores its share from the others, in the background.
//
// A write, which is a Put or a Delete, goes to every node, and each drops what it
// holds under the key. Up to seven members, the witnesses, also hand their journal
// of writes to those who missed some. A node vouches for its copies, and serves
// them, only while it has recently heard from a quorum of witnesses; otherwise it
// is cut off. So once a write has returned nil, no node serves the older value.
// docs/consistency.md has the exact guarantee. A member with a disk keeps its journal
// there, and so keeps its objects through a kill. A dead member that has been replaced
// is retired: it no longer counts toward the quorum.
//
// A read costs the same number of messages in an array of any size. A write costs
// one call for each node, so fill new keys with Fetch, not with Put.
package cluster
