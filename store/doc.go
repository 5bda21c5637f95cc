// Package store is the memory cache: bounded in bytes, with expiry, a pluggable
// eviction policy, one load a key, and optional slower tiers beneath it.
//
// A tier is any [coopcache.Store]. A read that misses memory asks the tiers
// in order and promotes what it finds. A tier is written either when an object
// is stored (write-through, which suits a disk) or when it is evicted (a
// demotion, which suits a client cluster).
//
// Each object carries a backup bit for each tier. The bit is set when the
// object came from that tier, and then its eviction writes nothing there. A
// Put or a load clears it.
//
// A [Memory] starts no goroutine, and one caller at a time always gets the
// same results from it.
package store
