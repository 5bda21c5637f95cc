package backupicp

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/wire"
)

// A serial numbers one sealing. It is the nonce, so it is never used twice, and
// only the copy sealed under it can open under it.
type serial uint64

const trailerSize = 16 // version and expiry, sealed after the value

// A sealer holds the secrets that stations never get. They are drawn afresh for
// each process, because the serials start again.
type sealer struct {
	aead      cipher.AEAD
	names     cipher.Block
	indexSeed uint64
}

func newGCM(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCM(block)
}

func newSealer(rand io.Reader, newAEAD func(key []byte) (cipher.AEAD, error)) (*sealer, error) {
	var secrets [32 + 32 + 8]byte
	if _, err := io.ReadFull(rand, secrets[:]); err != nil {
		return nil, fmt.Errorf("backupicp: reading a sealing key from Rand: %w", err)
	}
	aead, err := newAEAD(secrets[:32])
	if err != nil {
		return nil, fmt.Errorf("%w: backupicp: NewAEAD: %w", coopcache.ErrConfig, err)
	}
	if aead.NonceSize() < 8 {
		return nil, fmt.Errorf("%w: backupicp: NewAEAD takes nonces of %d bytes; want at least 8", coopcache.ErrConfig, aead.NonceSize())
	}
	names, err := aes.NewCipher(secrets[32:64])
	return &sealer{aead, names, binary.BigEndian.Uint64(secrets[64:])}, err
}

// name enciphers the serial, so that names are distinct, evenly spread and unrelated to keys.
func (s *sealer) name(n serial) (name Name) {
	binary.BigEndian.PutUint64(name[:], uint64(n))
	s.names.Encrypt(name[:], name[:])
	return name
}

// digest stands for a key in the index. Two keys that collide cost each other
// misses and no more, since a seal is bound to the whole key.
func (s *sealer) digest(key string) uint64 { return xxh3.HashStringSeed(key, s.indexSeed) }

// fingerprint stands for all that is sealed of an object.
func (s *sealer) fingerprint(obj coopcache.Object) uint64 {
	return xxh3.HashSeed(appendTrailer(make([]byte, 0, trailerSize), obj), xxh3.HashSeed(obj.Value, s.indexSeed))
}

func appendTrailer(b []byte, obj coopcache.Object) []byte {
	return wire.AppendTime(binary.BigEndian.AppendUint64(b, obj.Version), obj.Expires)
}

func (s *sealer) nonce(n serial) []byte {
	nonce := make([]byte, s.aead.NonceSize())
	binary.BigEndian.PutUint64(nonce, uint64(n))
	return nonce
}

func (s *sealer) sealedSize(value []byte) int { return len(value) + trailerSize + s.aead.Overhead() }

func (s *sealer) seal(n serial, key string, obj coopcache.Object) []byte {
	plain := appendTrailer(append(make([]byte, 0, s.sealedSize(obj.Value)), obj.Value...), obj)
	return s.aead.Seal(plain[:0], s.nonce(n), plain, []byte(key))
}

func (s *sealer) open(n serial, key string, sealed []byte) (coopcache.Object, error) {
	plain, err := s.aead.Open(nil, s.nonce(n), sealed, []byte(key))
	if err != nil {
		return coopcache.Object{}, err
	}
	r := wire.NewReader(plain)
	obj := coopcache.Object{Value: r.Next(len(plain) - trailerSize), Version: r.Uint64(), Expires: r.Time()}
	return obj, r.Finish()
}
