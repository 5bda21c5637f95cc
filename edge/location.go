package edge

import (
	"net/http"
	"net/url"
	"strings"
)

// relocate keeps clients on the proxy when a response points at the origin itself.
//
// The origin makes its URLs from the Host that it was asked for, from its own
// address, or under its own path, and a client may know none of them. Such a URL
// becomes a path alone. That is right under every name that the proxy has, so the
// response can be stored once for all of them.
//
// asked is the URL that the cache knows, with the client's scheme. renamed says
// that sentHost is not what the client asked for.
func relocate(h http.Header, origin, asked *url.URL, sentHost string, renamed bool) {
	for _, name := range [...]string{"Location", "Content-Location"} {
		if len(h[name]) != 1 {
			continue
		}
		to, err := url.Parse(h[name][0])
		if err != nil || to.User != nil || to.Opaque != "" || to.Host == "" && !strings.HasPrefix(to.Path, "/") {
			continue
		}
		// A change of scheme, as from http to https, is the purpose of many a redirect.
		ours := to.Scheme == "" || to.Scheme == origin.Scheme || to.Scheme == asked.Scheme
		toSite := sameHost(to, sentHost)
		hidden := ours && (toSite && renamed || !toSite && sameHost(to, origin.Host))
		path, underBase := cutBase(to.EscapedPath(), origin.EscapedPath())
		if !underBase || !hidden && (path == to.EscapedPath() || to.Host != "" && !toSite) {
			continue
		}
		if hidden && name == "Location" && to.Scheme != asked.Scheme && path == asked.EscapedPath() && to.RawQuery == asked.RawQuery {
			continue // only the scheme differs, so a path alone would make a loop
		}
		var start string
		if !hidden && to.Host != "" {
			start = (&url.URL{Scheme: to.Scheme, Host: to.Host}).String()
		} else if strings.HasPrefix(path, "//") {
			start = "/." // or the path would be read as another host
		}
		rest := url.URL{RawQuery: to.RawQuery, ForceQuery: to.ForceQuery, Fragment: to.Fragment, RawFragment: to.RawFragment}
		h[name] = []string{start + path + rest.String()}
	}
}

// cutBase returns a path of the origin as clients know it.
func cutBase(path, base string) (string, bool) {
	rest, ok := strings.CutPrefix(path, strings.TrimSuffix(base, "/"))
	if rest == "" {
		return "/", ok
	}
	return rest, ok && rest[0] == '/'
}

func sameHost(u *url.URL, host string) bool {
	return u.Host != "" && strings.EqualFold(withoutDefaultPort(u.Scheme, u.Host), withoutDefaultPort(u.Scheme, host))
}

func withoutDefaultPort(scheme, host string) string {
	if scheme == "https" {
		return strings.TrimSuffix(host, ":443")
	}
	return strings.TrimSuffix(host, ":80")
}
