package rfc

import (
	"net/http"
	"slices"
	"strings"
)

// A response with more tags, or a longer one, is not stored. Each costs a hit one Get.
const (
	maxTags     = 128
	MaxTagBytes = 1024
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

func tagsFit(tags []string) bool {
	return len(tags) <= maxTags && !slices.ContainsFunc(tags, func(tag string) bool { return len(tag) > MaxTagBytes })
}
