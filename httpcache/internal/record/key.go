package record

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// A key is a URL, then a NUL and a letter for whatever belongs to that URL. No
// URL holds a NUL, so no request can name one of these.
const (
	// These are followed by the format, and then by the ID of their record.
	variantMark = "\x00v" // and the variant's digest
	ChunkMark   = "\x00c" // and the chunk's number
	DemandMark  = "\x00d" // and the segment's number

	// What a purge deletes has no format in its key, so that a purge by a member
	// of one release reaches what a member of another has stored.
	longMark = "\x00l" // and the digest of a URL that was cut to maxURLBytes
	TagMark  = "\x00t" // and the tag, with no URL before it
	EpochKey = "\x00e"

	// ReliefMark follows the key of a record or a chunk whose fetch is overdue.
	ReliefMark = "\x00r"

	maxURLBytes = 2048
)

// ShortKey returns a URL's key within the limit on its length.
func ShortKey(key string) string {
	if len(key) > maxURLBytes {
		sum := sha256.Sum256([]byte(key))
		return key[:maxURLBytes] + longMark + string(sum[:])
	}
	return key
}

// Subkey returns the key of a numbered part of the response with that ID.
func Subkey(urlKey, mark string, id uint64, n int64) string {
	b := [17]byte{format}
	binary.BigEndian.PutUint64(b[1:], id)
	binary.BigEndian.PutUint64(b[9:], uint64(n))
	return urlKey + mark + string(b[:])
}

// VariantKey returns the key of a variant under the index with that ID.
func VariantKey(urlKey string, index uint64, d rfc.Digest) string {
	b := [9]byte{format}
	binary.BigEndian.PutUint64(b[1:], index)
	return urlKey + variantMark + string(b[:]) + string(d[:])
}
