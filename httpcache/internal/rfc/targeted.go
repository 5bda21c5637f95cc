package rfc

import (
	"regexp"
	"strings"
	"sync"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// dictionaryMember matches one member of a Structured Fields dictionary (RFC
// 8941 §3.2), and captures its key and its value without parameters.
var dictionaryMember = sync.OnceValue(func() *regexp.Regexp {
	const (
		key  = `[a-z*][a-z0-9_.*-]*`
		item = `(?:-?\d{1,12}\.\d{1,3}|-?\d{1,15}` +
			`|"(?:[ !#-\[\]-~]|\\["\\])*"` +
			`|[A-Za-z*][\w!#$%&'*+.^|~:/\x60-]*` +
			`|:[A-Za-z0-9+/=]*:|\?[01])`
		parameters = `(?:; *` + key + `(?:=` + item + `)?)*`
		innerList  = `\( *(?:` + item + parameters + `(?: +` + item + parameters + `)* *)?\)`
	)
	return regexp.MustCompile(`^(` + key + `)(?:=(` + item + `|` + innerList + `))?` + parameters + `$`)
})

// parseTargeted reads a targeted field (RFC 9213 §2.1). It reports false if the
// field is empty or invalid, and so must be ignored.
func parseTargeted(lines []string) (responseDirectives, bool) {
	if len(lines) == 0 {
		return responseDirectives{}, false
	}
	values := map[string]string{} // the last of a repeated key counts
	var keys []string
	for m := range field.Members(lines) {
		match := dictionaryMember().FindStringSubmatch(m)
		if match == nil {
			return responseDirectives{}, false
		}
		if _, repeated := values[match[1]]; !repeated {
			keys = append(keys, match[1])
		}
		values[match[1]] = match[2]
	}
	d := responseDirectives{targeted: true}
	for _, key := range keys {
		value := values[key]
		if _, ok := parseSeconds(value); !ok && d.delta(key) != nil {
			return responseDirectives{}, false
		}
		switch {
		case value == "?0":
		case d.delta(key) != nil || strings.HasPrefix(value, `"`):
			d.take(key, strings.Trim(value, `"`))
		default:
			d.take(key, "")
		}
	}
	return d, len(keys) > 0
}
