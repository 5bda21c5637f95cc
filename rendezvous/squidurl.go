package rendezvous

import "strings"

// SquidURL returns the form of a URL that Squid hashes. It lower-cases the scheme
// and the host; drops the host's final dots, a default port, a port's leading
// zeros and, for http and https, the user; and starts the path with a slash. The
// rest stays byte for byte. A string that is not an absolute URL is returned as it is.
func SquidURL(url string) string {
	scheme, rest, ok := strings.Cut(url, "://")
	if !ok || !isScheme(scheme) {
		return url
	}
	end := strings.IndexAny(rest, "/?#")
	if end < 0 {
		end = len(rest)
	}
	hostStart := strings.LastIndexByte(rest[:end], '@') + 1
	user, path := rest[:hostStart], rest[end:]
	host, port := splitPort(rest[hostStart:end])

	scheme, host = lowerASCII(scheme), lowerASCII(strings.TrimRight(host, "."))
	if scheme == "http" || scheme == "https" {
		user = ""
	}
	for len(port) > 1 && port[0] == '0' {
		port = port[1:]
	}
	colon, slash := ":", "/"
	if port == "" || port == defaultPort(scheme) {
		colon, port = "", ""
	}
	if strings.HasPrefix(path, "/") {
		slash = ""
	}
	return joinUnlessEqual(url, scheme, "://", user, host, colon, port, slash, path)
}

// joinUnlessEqual joins parts, and allocates only if the result is not s.
func joinUnlessEqual(s string, parts ...string) string {
	rest, ok := s, true
	for i := 0; ok && i < len(parts); i++ {
		rest, ok = strings.CutPrefix(rest, parts[i])
	}
	if ok && rest == "" {
		return s
	}
	return strings.Join(parts, "")
}

func isScheme(s string) bool {
	for i := range len(s) {
		c := s[i]
		letter := 'a' <= c|0x20 && c|0x20 <= 'z'
		if !letter && (i == 0 || strings.IndexByte("0123456789+-.", c) < 0) {
			return false
		}
	}
	return s != ""
}

// splitPort takes the first colon after any IPv6 literal as the start of the port.
func splitPort(authority string) (host, port string) {
	literal := strings.LastIndexByte(authority, ']') + 1
	if i := strings.IndexByte(authority[literal:], ':'); i >= 0 {
		return authority[:literal+i], authority[literal+i+1:]
	}
	return authority, ""
}

func defaultPort(scheme string) string {
	switch scheme {
	case "http":
		return "80"
	case "https":
		return "443"
	case "ftp":
		return "21"
	}
	return ""
}

// lowerASCII leaves other bytes alone, unlike strings.ToLower, whose result
// depends on the Unicode tables of the Go release.
func lowerASCII(s string) string {
	var lower []byte
	for i := range len(s) {
		if c := s[i]; 'A' <= c && c <= 'Z' {
			if lower == nil {
				lower = []byte(s)
			}
			lower[i] = c | 0x20
		}
	}
	if lower == nil {
		return s
	}
	return string(lower)
}
