package coopcache

import (
	"fmt"
	"time"
)

// The limits of every store. Package httpcache cuts larger bodies into chunks.
const (
	MaxKeySize   = 16 << 10 // bytes; a key is any bytes, or none
	MaxValueSize = 16 << 20 // bytes
)

// An Object is what a store holds under a key.
type Object struct {
	// Value is read-only once stored: the store and all its readers share it.
	Value []byte

	// Expires is when stores stop returning the object. Zero means never.
	Expires time.Time

	// Version orders the writes and deletes of one key. Leave it zero in a Put,
	// and the store assigns one; set it only to copy an object between stores.
	// A store may raise a version but never lowers it.
	Version uint64

	// Tier says who answered a read. Writes ignore it.
	Tier Tier
}

// Expired reports whether the object's lifetime has ended at now.
func (o Object) Expired(now time.Time) bool {
	return !o.Expires.IsZero() && !now.Before(o.Expires)
}

// A Tier names the place that answered a read. A store of your own may use a
// name of its own.
type Tier string

// The tiers of this library.
const (
	TierOrigin Tier = "origin" // a loader, the caller's own or one that it waited for
	TierMemory Tier = "memory" // this process's memory
	TierDisk   Tier = "disk"   // this process's disk
	TierBackup Tier = "backup" // the client cluster, or the queue on the way to it
	TierPeer   Tier = "peer"   // another member of an array, or another client
)

// CheckSize returns an error that wraps [ErrTooLarge] if key or value is over
// its limit. Stores call it before they write.
func CheckSize(key string, value []byte) error {
	if len(key) > MaxKeySize {
		return fmt.Errorf("%w: key of %d bytes, the limit is %d", ErrTooLarge, len(key), MaxKeySize)
	}
	if len(value) > MaxValueSize {
		return fmt.Errorf("%w: value of %d bytes, the limit is %d", ErrTooLarge, len(value), MaxValueSize)
	}
	return nil
}
