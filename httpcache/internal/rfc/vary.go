package rfc

import (
	"bytes"
	"crypto/sha256"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/internal/wire"
)

// A Digest names a variant by what its request had in the fields that Vary
// lists. It is cryptographic, because clients choose those.
type Digest [16]byte

// parseVary returns the field names in Vary. It reports false if no
// request can be known to match: for "*", or for what is not a field name.
func parseVary(h http.Header) ([]string, bool) {
	var names []string
	for name := range field.Members(h["Vary"]) {
		if name == "*" || !field.IsToken(name) {
			return nil, false
		}
		names = append(names, http.CanonicalHeaderKey(name))
	}
	// Origins forget to say so, and a Transport decodes only what it fetched itself.
	if field.Encoded(h) {
		names = append(names, "Accept-Encoding")
	}
	return names, true
}

// EncodeVary returns field names as an index holds them.
func EncodeVary(names []string) []byte {
	var b []byte
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		b = append(append(b, name...), ',')
	}
	return b
}

// A Selector is the part of a request that chooses a variant.
type Selector struct {
	Partition string // what keeps responses apart beyond Vary
	Header    http.Header
	Encoding  string // in place of Accept-Encoding, unless it is empty

	// A proxy behind the cache makes X-Forwarded-For and its like from these, so a
	// response that varies by such a field varies by them. They are empty where the
	// fields are already final, or where the key tells hosts apart.
	Peer string // the client's address
	Host string
	TLS  bool
}

// Digest returns the digest of a request under an index's field names.
func (s Selector) Digest(vary []byte) Digest {
	b := wire.AppendString(make([]byte, 0, 256), s.Partition)
	for len(vary) > 0 {
		var name []byte
		name, vary, _ = bytes.Cut(vary, []byte{','})
		lines := s.Header[string(name)]
		if s.Encoding != "" && string(name) == "Accept-Encoding" {
			lines = []string{s.Encoding}
		}
		b = wire.AppendBool(b, len(lines) > 0)
		b = s.appendForwarded(append(appendSelecting(b, name, lines), 0), name)
	}
	full := sha256.Sum256(b)
	return Digest(full[:])
}

func (s *Selector) appendForwarded(b, name []byte) []byte {
	var peer, site bool
	switch string(name) {
	case "X-Forwarded-For", "X-Real-Ip":
		peer = true
	case "X-Forwarded-Host", "X-Forwarded-Proto":
		site = true
	case "Forwarded":
		peer, site = true, true
	}
	if peer && s.Peer != "" {
		ip, _, err := net.SplitHostPort(s.Peer)
		if err != nil {
			ip = s.Peer
		}
		b = wire.AppendString(b, ip)
	}
	if site && s.Host != "" {
		b = wire.AppendBool(wire.AppendString(b, s.Host), s.TLS)
	}
	return b
}

// appendSelecting appends a field's members, none starting with a zero, in a form
// that is equal for the values that RFC 9111 §4.1 lets match.
func appendSelecting(b, name []byte, lines []string) []byte {
	switch string(name) {
	case "Cookie", "Authorization", "User-Agent", "Referer", "Origin": // not lists: every byte counts
		for _, line := range lines {
			b = wire.AppendString(append(b, 1), line)
		}
	case "Accept-Encoding", "Accept-Language", "Accept-Charset": // weights give the order, and case is nothing
		list := make([]string, 0, 8)
		for m := range field.Members(lines) {
			list = append(list, field.LowerASCII(trimWeight(m)))
		}
		// Many origins take the first of equal languages, so their order stays.
		if string(name) != "Accept-Language" {
			slices.Sort(list)
		}
		for _, m := range list {
			b = wire.AppendString(b, m)
		}
	default:
		// It may be no list, so an empty member counts.
		for _, line := range lines {
			for more := true; more; {
				end := field.MemberEnd(line)
				b = wire.AppendString(append(b, 1), strings.Trim(line[:end], " \t"))
				line, more = line[min(end+1, len(line)):], end < len(line)
			}
		}
	}
	return b
}

// trimWeight removes the spaces around the semicolon of a member such as "de ; q=0.5".
func trimWeight(m string) string {
	value, weight, ok := strings.Cut(m, ";")
	if !ok || !strings.ContainsAny(m, " \t") {
		return m
	}
	return strings.TrimRight(value, " \t") + ";" + strings.TrimLeft(weight, " \t")
}
