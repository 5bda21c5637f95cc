package field

import (
	"iter"
	"strings"
)

// Members yields the members of a comma-separated field, without the spaces
// around them. A comma in a quoted string separates nothing.
func Members(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for line != "" {
				end := MemberEnd(line)
				if m := strings.Trim(line[:end], " \t"); m != "" && !yield(m) {
					return
				}
				line = line[min(end+1, len(line)):]
			}
		}
	}
}

// MemberEnd returns the index of the first comma outside quotes. A quote that
// is never closed quotes nothing, so that it cannot hide a later no-store.
func MemberEnd(s string) int {
	for i := 0; i < len(s); i++ {
		switch s[i] {
		case ',':
			return i
		case '"':
			i += max(quotedLen(s[i:])-1, 0)
		}
	}
	return len(s)
}

// quotedLen returns the length of the quoted string that starts s, or 0 if it has no end.
func quotedLen(s string) int {
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return 0
}

// LowerASCII leaves other letters alone: [strings.ToLower] makes "i" of "İ",
// which in a domain name is another letter, and so another owner's host.
func LowerASCII(s string) string {
	var lower []byte
	for i := range len(s) {
		if 'A' <= s[i] && s[i] <= 'Z' {
			if lower == nil {
				lower = []byte(s)
			}
			lower[i] += 'a' - 'A'
		}
	}
	if lower == nil {
		return s
	}
	return string(lower)
}

// IsToken reports whether s can be a field's name.
func IsToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r)
	})
}
