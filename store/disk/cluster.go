package disk

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/wire"
)

// An address is where a cluster starts. No address is used twice, so two reads
// of one address see the same cluster. The zero value is nowhere.
type address struct {
	segment, offset uint32
}

var nowhere address

// seed ties a cluster's checksums to its store and its place, so that a stale
// or misdirected block does not pass for it.
func (a address) seed(salt uint64) uint64 { return salt ^ (uint64(a.segment)<<32 | uint64(a.offset)) }

// A record is an object as a cluster holds it. It never changes.
type record struct {
	key     string
	value   []byte
	version uint64
	expires time.Time
}

func (r *record) object(tier coopcache.Tier) coopcache.Object {
	// Clipping keeps a reader's append out of memory that other readers share.
	return coopcache.Object{Value: slices.Clip(r.value), Expires: r.expires, Version: r.version, Tier: tier}
}

func (r *record) info() coopcache.Info {
	return coopcache.Info{Key: r.key, Version: r.version, Expires: r.expires, Size: len(r.value)}
}

func (r *record) expired(now time.Time) bool { return r.object("").Expired(now) }

// A cluster is a header, a listing of its records, and their values.
const (
	clusterHeaderBytes = 8 + 8 + 4     // checksum of the rest up to the values; of the values; length of the listing
	recordHeaderBytes  = 8 + 8 + 4 + 2 // version; expiry; length of the value; of the key

	// maxClusterLength is that of the largest object, alone in its cluster.
	maxClusterLength = clusterHeaderBytes + recordHeaderBytes + coopcache.MaxKeySize + coopcache.MaxValueSize
)

var errChecksum = errors.New("cluster fails its checksum")

// encodeCluster returns a cluster in two parts, head and tail. The head reuses
// buf. The tail is the value of a large record, which is not worth copying.
func encodeCluster(buf []byte, items []*item, seed uint64) (head, tail []byte) {
	head = append(buf[:0], make([]byte, clusterHeaderBytes)...)
	for _, it := range items {
		head = binary.BigEndian.AppendUint64(head, it.version)
		head = wire.AppendTime(head, it.expires)
		head = binary.BigEndian.AppendUint32(head, uint32(len(it.value)))
		head = binary.BigEndian.AppendUint16(head, uint16(len(it.key)))
		head = append(head, it.key...)
	}
	listed := len(head)
	values := items[0].value
	if len(items) == 1 && len(values) > 32<<10 {
		tail = values
	} else {
		for _, it := range items {
			head = append(head, it.value...)
		}
		values = head[listed:]
	}
	binary.BigEndian.PutUint64(head[8:], xxh3.HashSeed(values, seed))
	binary.BigEndian.PutUint32(head[16:], uint32(listed-clusterHeaderBytes))
	binary.BigEndian.PutUint64(head, xxh3.HashSeed(head[8:listed], seed))
	return head, tail
}

// valuesOffset returns where a cluster's header says that its values start.
func valuesOffset(header []byte) int64 {
	return clusterHeaderBytes + int64(binary.BigEndian.Uint32(header[16:]))
}

// A listed record is one line of a cluster's listing. Its key points into the listing.
type listed struct {
	key     []byte
	version uint64
	expires time.Time
	length  uint32 // of the value
}

func (l *listed) info() coopcache.Info {
	return coopcache.Info{Key: string(l.key), Version: l.version, Expires: l.expires, Size: int(l.length)}
}

// decodeListing calls each with the records of the cluster that starts b, until
// it returns false. b need not hold the values.
func decodeListing(b []byte, seed uint64, each func(listed) bool) error {
	if len(b) < clusterHeaderBytes || valuesOffset(b) > int64(len(b)) {
		return errChecksum
	}
	b = b[:valuesOffset(b)]
	if binary.BigEndian.Uint64(b) != xxh3.HashSeed(b[8:], seed) {
		return errChecksum
	}
	listing := wire.NewReader(b[clusterHeaderBytes:])
	for listing.Len() > 0 {
		l := listed{version: listing.Uint64(), expires: listing.Time()}
		if lengths := listing.Next(4 + 2); lengths != nil {
			l.length, l.key = binary.BigEndian.Uint32(lengths), listing.Next(int(binary.BigEndian.Uint16(lengths[4:])))
		}
		if listing.Err() != nil || !each(l) {
			break
		}
	}
	return listing.Err()
}

// decodeCluster returns the records of a cluster. Their values point into b.
func decodeCluster(b []byte, seed uint64) ([]record, error) {
	if len(b) < clusterHeaderBytes || valuesOffset(b) > int64(len(b)) {
		return nil, errChecksum
	}
	body := b[valuesOffset(b):]
	if binary.BigEndian.Uint64(b[8:]) != xxh3.HashSeed(body, seed) {
		return nil, errChecksum
	}
	records := make([]record, 0, 8)
	values := wire.NewReader(body)
	err := decodeListing(b, seed, func(l listed) bool {
		records = append(records, record{key: string(l.key), value: values.Next(int(l.length)), version: l.version, expires: l.expires})
		return true
	})
	if err := errors.Join(err, values.Finish()); err != nil {
		return nil, err
	}
	return records, nil
}
