package trace

import (
	"net/netip"
	"slices"
	"strings"
)

// parseSquid reads: time elapsed client result/status size method URL user hierarchy/peer type.
func parseSquid(line string) (rec record, err error) {
	var f [6]string
	for i := range f {
		f[i], line = cutField(line)
	}
	_, status, _ := strings.Cut(f[3], "/")
	if line == "" || !allDigits(strings.TrimPrefix(f[1], "-")) || !allDigits(status) {
		return rec, skipMalformed
	}
	rec.set(fieldTime, f[0])
	rec.set(fieldClient, f[2])
	rec.set(fieldStatus, status)
	rec.set(fieldSize, f[4])
	rec.set(fieldMethod, f[5])
	rec.set(fieldKey, squidURL(line))
	return rec, nil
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

// parseCommon reads: [host:port] client ident user [time] "request" status size, and ignores the rest.
func parseCommon(line string) (rec record, err error) {
	head, rest, ok := cutAtRequest(line)
	open := strings.LastIndexByte(head, '[')
	if !ok || open <= 0 {
		return rec, skipMalformed
	}
	request, status, rest := cutAtStatus(rest)
	size, _ := cutField(rest)
	if size == "" {
		return rec, skipMalformed
	}
	host, client := hostAndClient(head[:open])
	rec.set(fieldHost, host)
	rec.set(fieldClient, strings.TrimSuffix(client, ",")) // the first of a forwarded list
	rec.set(fieldTime, head[open+1:])
	rec.set(fieldRequestLine, request)
	rec.set(fieldStatus, status)
	rec.set(fieldSize, size)
	return rec, nil
}

// cutAtRequest cuts out the bracket and the quote that stand between the time and the request.
func cutAtRequest(line string) (head, rest string, ok bool) {
	for i := range len(line) {
		if line[i] != ']' {
			continue
		}
		if rest, ok := strings.CutPrefix(strings.TrimLeft(line[i+1:], blanks), `"`); ok {
			return line[:i], rest, true
		}
	}
	return "", "", false
}

// cutAtStatus ends the request at the first quote that a status follows, since
// old servers did not escape the quotes in a URL.
func cutAtStatus(s string) (request, status, rest string) {
	for i := 0; i < len(s); i++ {
		switch {
		case s[i] == '\\' && !strings.HasPrefix(s[i:], `\" `):
			i++
		case s[i] == '"' && i+1 < len(s) && (s[i+1] == ' ' || s[i+1] == '\t'):
			if status, rest := cutField(s[i+1:]); len(status) == 3 && allDigits(status) {
				return s[:i], status, rest
			}
		}
	}
	return "", "", ""
}

// hostAndClient reads the fields before the time. Some formats put a virtual host
// before the client. Anything else there, such as a time, must not join the key.
func hostAndClient(head string) (host, client string) {
	first, rest := cutField(head)
	second, rest := cutField(rest)
	if _, rest = cutField(rest); rest == "" || second == "-" || isClient(first) {
		return "", first
	}
	if f := strings.Fields(head); !isClient(second) {
		if ident := slices.Index(f, "-"); ident > 2 && isClient(f[ident-1]) {
			return "", f[ident-1]
		}
	}
	if !isHost(first) {
		return "", second
	}
	return first, second
}

// isClient reports whether field is an IP address, or starts a forwarded list.
func isClient(field string) bool {
	_, err := netip.ParseAddr(field)
	return err == nil || strings.HasSuffix(field, ",")
}

func isHost(field string) bool {
	if _, err := netip.ParseAddrPort(field); err == nil {
		return true
	}
	return strings.Trim(field, "0123456789.,:+-/[]TZ") != "" // more than a number or a time
}
