package trace

import "strings"

var squidPlaces = places{fieldKey: "field 7", fieldMethod: "field 6", fieldStatus: "field 4", fieldSize: "field 5", fieldClient: "field 3", fieldTime: "field 1"}

// parseSquid reads: time elapsed client result/status size method URL user hierarchy/peer type.
func parseSquid(line string, rec *record) error {
	var f [6]string
	for i := range f {
		f[i], line = cutField(line)
	}
	_, status, _ := strings.Cut(f[3], "/")
	if line == "" || !allDigits(strings.TrimPrefix(f[1], "-")) || !allDigits(status) {
		return skipMalformed
	}
	rec.set(fieldTime, f[0])
	rec.set(fieldClient, f[2])
	rec.set(fieldStatus, status)
	rec.set(fieldSize, f[4])
	rec.set(fieldMethod, f[5])
	rec.set(fieldKey, squidURL(line))
	return nil
}

// squidURL returns the URL at the start of s. It may hold blanks, so it ends two
// fields before the hierarchy code.
func squidURL(s string) string {
	first, rest := cutField(s)
	fromUser := rest
	for _, rest = cutField(rest); rest != ""; {
		next, after := cutField(rest)
		if isHierarchy(next) {
			return s[:len(s)-len(fromUser)]
		}
		fromUser, rest = rest, after
	}
	return first
}

func isHierarchy(text string) bool {
	code, _, ok := strings.Cut(strings.ToUpper(text), "/")
	return ok && (code == "DIRECT" || code == "NONE" || code == "CARP" || code == "PINNED" ||
		strings.Contains(code, "_") && strings.Trim(code, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_") == "")
}
