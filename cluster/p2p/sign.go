package p2p

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/coopcache/coopcache/internal/wire"
)

// signingContext keeps a signature from meaning anything in another protocol.
const signingContext = "coopcache p2p object 1\x00"

// signed returns the bytes that a proxy signs for an item.
func (it item) signed(key string) []byte {
	b := binary.BigEndian.AppendUint64(wire.AppendString([]byte(signingContext), key), it.version)
	digest := sha256.Sum256(it.value)
	return append(wire.AppendTime(wire.AppendTime(b, it.expires), it.deadline), digest[:]...)
}

func (it item) signedBy(proxies []ed25519.PublicKey, key string) bool {
	message := it.signed(key)
	return slices.ContainsFunc(proxies, func(p ed25519.PublicKey) bool { return ed25519.Verify(p, message, it.signature) })
}
