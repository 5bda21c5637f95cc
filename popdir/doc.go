// Package popdir is the popular directory of Fongta and Somchit: a bounded
// table of the objects that are asked for most, and of who can serve them. It
// does no I/O.
//
// An object's popular count is the number of requests for it, halved with each
// [Config.HalfLife] that has passed since. When the directory is full, the
// object with the smallest popular count goes.
//
// A delegate is a client that holds a copy of an object. An object's home is the
// client that is told of its delegates, with [Directory.Add]. The home hands
// them out in turn: each has a distribute count, the number of times that it
// has been handed out, and the smallest goes next.
//
// A [Hint] names one popular object and one of its delegates. The hints in one
// reply are what the paper calls popular information. A client that is not the
// home keeps only the last delegate that it was told of, and passes it on.
//
// No operation scans the directory: each object that a call touches costs
// O(log MaxObjects + MaxDelegates).
package popdir
