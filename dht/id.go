package dht

import (
	"crypto/sha1"
	"encoding/binary"
	"encoding/hex"
	"math/bits"
	"strings"
)

// An ID is a big-endian number on a circle of 2^128 points.
type ID [16]byte

// Hash returns the ID of a key or of a node's name: the first 128 bits of its SHA-1.
func Hash(key string) ID {
	sum := sha1.Sum([]byte(key))
	return ID(sum[:len(ID{})])
}

// String returns the 32 hexadecimal digits of id.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// A Peer is a node as others know it.
type Peer struct {
	ID   ID
	Addr string
}

// detached returns p without its hold on the message that it was decoded from.
func (p Peer) detached() Peer { return Peer{p.ID, strings.Clone(p.Addr)} }

const (
	radix    = 16 // 2^b, with b = 4
	idDigits = 32
)

func (id ID) digit(i int) int { return int(id[i/2]>>(4-4*(i%2))) % radix }

// A uint128 is an ID, or a distance between two, in a form fit for arithmetic.
type uint128 struct{ hi, lo uint64 }

func (id *ID) number() uint128 {
	return uint128{binary.BigEndian.Uint64(id[:8]), binary.BigEndian.Uint64(id[8:])}
}

func (a uint128) less(b uint128) bool { return a.hi < b.hi || a.hi == b.hi && a.lo < b.lo }

func (a uint128) xor(b uint128) uint128 { return uint128{a.hi ^ b.hi, a.lo ^ b.lo} }

// minus returns the distance from b up to a, round the circle if need be.
func (a uint128) minus(b uint128) uint128 {
	lo, borrow := bits.Sub64(a.lo, b.lo, 0)
	return uint128{a.hi - b.hi - borrow, lo}
}

// distance returns the length of the shorter arc between a and b.
func (a uint128) distance(b uint128) uint128 {
	if d := a.minus(b); d.hi>>63 == 0 {
		return d
	}
	return b.minus(a)
}

// closer reports whether a is closer to key than b is. The smaller ID wins a
// tie, so that every node names the same home.
func closer(key, a, b *ID) bool {
	k, x, y := key.number(), a.number(), b.number()
	dx, dy := k.distance(x), k.distance(y)
	return dx.less(dy) || dx == dy && x.less(y)
}

// sharedDigits returns the length of the common prefix of a and b.
func sharedDigits(a, b ID) int {
	x := a.number().xor(b.number())
	if x.hi != 0 {
		return bits.LeadingZeros64(x.hi) / 4
	}
	return idDigits/2 + bits.LeadingZeros64(x.lo)/4
}
