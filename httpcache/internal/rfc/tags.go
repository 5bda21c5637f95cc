package rfc

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// A response with more tags, a longer one, or more bytes of them is not stored. Each costs a hit one Get.
const (
	maxTags          = 4096
	maxTagFieldBytes = 512 << 10
	MaxTagBytes      = 1024
)

const tagSeparators = " \t,"

// FirstTag returns s up to its first space or comma.
func FirstTag(s string) string {
	if end := strings.IndexAny(s, tagSeparators); end >= 0 {
		return s[:end]
	}
	return s
}

func parseTags(h http.Header) []string {
	var tags []string
	for _, line := range slices.Concat(h["Surrogate-Key"], h["Cache-Tag"]) {
		tags = append(tags, strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(tagSeparators, r) })...)
	}
	slices.Sort(tags)
	return slices.Compact(tags)
}

// ParseGroups reads a list of cache groups (RFC 9875), which are strings in the
// syntax of Structured Fields. It skips a member that is none.
func ParseGroups(lines []string) (groups []string) {
	for m := range field.Members(lines) {
		if m[0] != '"' {
			continue
		}
		// Go's syntax has both of the escapes that may occur, \" and \\.
		if quoted, err := strconv.QuotedPrefix(m); err == nil && len(quoted) > 2 {
			group, _ := strconv.Unquote(quoted)
			groups = append(groups, group)
		}
	}
	slices.Sort(groups)
	return slices.Compact(groups)
}

// tagBytes returns the size of the fields that hold tags, which have a limit of their own.
func tagBytes(h http.Header) (n int) {
	for _, name := range [...]string{"Surrogate-Key", "Cache-Tag", "Cache-Groups"} {
		for _, line := range h[name] {
			n += len(line)
		}
	}
	return n
}

func tagsFit(h http.Header, tags []string) bool {
	return len(tags) <= maxTags && tagBytes(h) <= maxTagFieldBytes &&
		!slices.ContainsFunc(tags, func(tag string) bool { return len(tag) > MaxTagBytes })
}
