// Package disk is a [coopcache.Store] on disk that turns many small reads into
// a few large ones, after Xu, Bhuyan and Hu, "Tulip: A New Hash Based
// Cooperative Web Caching Architecture".
//
// A cluster is a few objects that are likely to be wanted together. It is
// written and read as one. Grouping is the choice of a cluster's objects.
//
// The buffer cache holds objects in memory. A miss there reads the object's
// whole cluster, and the others in it are prefetched: they become memory hits.
//
// A segment is a file of clusters, which only grows until it is removed. The
// cleaner makes room by removing a segment, once it has copied out what is
// worth keeping.
//
// The index is two tables in memory. The lookup table leads from the hash of a
// key to its cluster, and the cluster table says where each cluster ends. The
// index file mirrors the lookup table, with one slot for each object.
//
// An object exists only while its slot points to it. Delete, and a Put that
// replaces, erase the slot and sync it before they return. So there is no
// tombstone whose loss could bring an object back: a crash or damage can only
// cause misses. docs/disk.md has the design, and docs/formats.md the format.
package disk
