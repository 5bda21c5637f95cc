package field

import (
	"net/http"
	"strconv"
	"strings"
)

// OffsetBits bounds a length or an offset, so that sums cannot overflow and a record can hold it.
const OffsetBits = 61

// ParseOffset reads digits. What is too large for any body counts as 2⁶¹.
func ParseOffset(s string) (int64, bool) {
	if s == "" || strings.Trim(s, "0123456789") != "" {
		return 0, false
	}
	n, _ := strconv.ParseUint(s, 10, OffsetBits)
	return int64(n), true
}

// DeclaredLength returns Content-Length, or UnknownLength.
func DeclaredLength(h http.Header) int64 {
	if n, ok := ParseOffset(h.Get("Content-Length")); ok {
		return n
	}
	return UnknownLength
}

// UnknownLength is the length of a body that ends where its last chunk says.
const UnknownLength = -1
