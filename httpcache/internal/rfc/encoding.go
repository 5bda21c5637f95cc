package rfc

import (
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// reduced are the values that Accept-Encoding is reduced to, by one bit for each of gzip, br and zstd.
var reduced = [...]string{"identity", "gzip", "br", "gzip, br", "zstd", "gzip, zstd", "br, zstd", "gzip, br, zstd"}

// ReduceEncoding returns the codings of gzip, br and zstd that an Accept-Encoding
// field allows, in one spelling. It returns "" for a field that refuses all of
// them and the plain body too, since only the origin can answer that.
func ReduceEncoding(lines []string) string {
	const gzip, br, zstd, identity, anything = 1, 2, 4, 8, 16
	var allowed, refused int
	for m := range field.Members(lines) {
		name, weight, _ := strings.Cut(m, ";")
		var coding int
		switch field.LowerASCII(strings.TrimRight(name, " \t")) {
		case "gzip", "x-gzip":
			coding = gzip
		case "br":
			coding = br
		case "zstd":
			coding = zstd
		case "identity":
			coding = identity
		case "*":
			coding = anything
		}
		if _, q, ok := strings.Cut(weight, "="); ok && strings.Trim(q, "0. \t") == "" {
			refused |= coding
		} else {
			allowed |= coding
		}
	}
	if allowed&anything != 0 {
		allowed |= gzip
	}
	if refused&anything != 0 && allowed&identity == 0 {
		refused |= identity
	}
	codings := allowed &^ refused & (gzip | br | zstd)
	if codings == 0 && refused&identity != 0 {
		return ""
	}
	return reduced[codings]
}
