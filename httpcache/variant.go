package httpcache

import (
	"bytes"
	"context"
	"crypto/sha256"
	"net/http"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/wire"
)

// A digest names a variant by what its request had in the fields that Vary
// lists. It is cryptographic, because clients choose those.
type digest [16]byte

// parseVary returns the sorted field names in Vary. It reports false if no
// request can be known to match: for "*", or for what is not a field name.
func parseVary(h http.Header) ([]string, bool) {
	var names []string
	for name := range members(h["Vary"]) {
		if name == "*" || !isToken(name) {
			return nil, false
		}
		names = append(names, http.CanonicalHeaderKey(name))
	}
	// Origins forget to say so, and a Transport decodes only what it fetched itself.
	if encoded(h) {
		names = append(names, "Accept-Encoding")
	}
	slices.Sort(names)
	return slices.Compact(names), true
}

func isToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r)
	})
}

func encodeVary(names []string) []byte {
	var b []byte
	for _, name := range names {
		b = append(append(b, name...), ',')
	}
	return b
}

// selectVariant returns the digest of a request under an index's field names.
func selectVariant(q *request, vary []byte) digest {
	b := wire.AppendString(make([]byte, 0, 256), q.partition)
	for len(vary) > 0 {
		var name []byte
		name, vary, _ = bytes.Cut(vary, []byte{','})
		lines := q.r.Header[string(name)]
		b = wire.AppendBool(b, len(lines) > 0)
		b = append(appendSelecting(b, name, lines), 0)
	}
	full := sha256.Sum256(b)
	return digest(full[:])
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
		for m := range members(lines) {
			list = append(list, lowerASCII(trimWeight(m)))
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
				end := memberEnd(line)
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

// enlist notes a slot's variant in its index, and drops the oldest past the
// limit. It reports false if the index has gone, and so the variant is of no use.
func (c *Cache) enlist(ctx context.Context, urlKey string, s *slot) bool {
	const size = len(digest{})
	listed := func(index record) bool {
		for d := range slices.Chunk(index.variants, size) {
			if digest(d) == s.digest {
				return true
			}
		}
		return false
	}
	index, version, ok := c.read(ctx, urlKey, s.indexID)
	if !ok || listed(index) {
		return ok
	}
	var dropped []byte
	ok = c.swap(ctx, urlKey, s.indexID, version, func(index record) coopcache.Object {
		if !listed(index) {
			all := slices.Concat(index.variants, s.digest[:])
			over := max(len(all)-c.cfg.MaxVariants*size, 0)
			dropped, index.variants = all[:over], all[over:]
		}
		return index.object()
	})
	if ok {
		for d := range slices.Chunk(dropped, size) {
			c.counts.variantsDropped.Add(1)
			c.succeeded(ctx, c.store.Delete(ctx, variantKey(urlKey, s.indexID, digest(d))))
		}
	}
	return ok
}
