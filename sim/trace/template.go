package trace

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A template is a server's format string: text, and variables each with the text after it.
type template struct {
	lead      string
	variables []variable
}

type variable struct {
	name   string // as the format spells it
	alias  string // nginx's name for it
	after  string
	blanks int // that its value holds
}

var (
	nginxDirective  = regexp.MustCompile(`(?s)^log_format\s+\S+\s+(?:escape=\w+\s+)?(.*?);?$`)
	nginxString     = regexp.MustCompile(`(?s)'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^\s'"]+)`)
	apacheDirective = regexp.MustCompile(`(?s)^(?i:LogFormat|CustomLog\s+\S+)\s+"(.*)"(?:\s+[\w=!-]+)*$`)
	nginxVariable   = regexp.MustCompile(`\$(?:\{(\w+)\}|(\w+))`)
	apacheVariable  = regexp.MustCompile(`%[<>]?!?[\d,]*(?:\{([^}]*)\})?[<>]?(\^..|[a-zA-Z%])`)
	configEscapes   = strings.NewReplacer(`\"`, `"`, `\'`, `'`, `\t`, "\t", `\n`, "", `\\`, `\`, "\\\n", "")
)

// apacheAliases names, as nginx would, those of Apache's directives that say something of the request.
var apacheAliases = map[string]string{
	"h": "remote_host", "a": "remote_addr", "r": "request", "m": "request_method", "U": "uri", "q": "args", "s": "status",
	"b": "body_bytes_sent", "B": "body_bytes_sent", "O": "bytes_sent", "v": "server_name", "V": "host", "t": "time_local",
	"host i": "http_host", "x-forwarded-for i": "http_x_forwarded_for", "c a": "remote_addr", "c h": "remote_host",
	"sec t": "msec", "msec t": "msec", "usec t": "msec", "content-length o": "response_content_length",
}

func parseTemplate(format string) (*template, error) {
	text := directiveString(strings.TrimSpace(format))
	pattern, read := apacheVariable, apacheVariableOf
	if nginxVariable.MatchString(text) {
		pattern, read = nginxVariable, nginxVariableOf
	} else {
		text = strings.ReplaceAll(text, "%t", "[%t]")
	}
	t := &template{}
	literal, from := &t.lead, 0
	for _, at := range pattern.FindAllStringIndex(text, -1) {
		*literal += text[from:at[0]]
		if from = at[1]; text[at[0]:from] == "%%" {
			*literal += "%"
			continue
		}
		if err := t.append(read(pattern.FindStringSubmatch(text[at[0]:from]))); err != nil {
			return nil, err
		}
		literal = &t.variables[len(t.variables)-1].after
	}
	*literal += text[from:]
	if len(t.variables) == 0 {
		return nil, fmt.Errorf("the log format %.80q has no variable; want nginx's, such as $request, or Apache's, such as %%r (in a shell, put it in single quotes)", format)
	}
	return t, nil
}

// directiveString returns the format in a line of a server's configuration, which may be the format alone.
func directiveString(text string) string {
	if m := apacheDirective.FindStringSubmatch(text); m != nil {
		return configEscapes.Replace(m[1])
	}
	if m := nginxDirective.FindStringSubmatch(text); m != nil {
		text = m[1]
	} else if !strings.HasPrefix(text, "'") {
		return configEscapes.Replace(text)
	}
	var joined strings.Builder
	for _, m := range nginxString.FindAllStringSubmatch(strings.TrimSuffix(text, ";"), -1) {
		joined.WriteString(m[1] + m[2] + m[3])
	}
	return configEscapes.Replace(joined.String())
}

func nginxVariableOf(m []string) variable {
	v := variable{name: m[0], alias: m[1] + m[2]}
	switch v.alias {
	case "time_local":
		v.blanks = 1
	case "hostname": // the machine's
		v.alias = ""
	case "document_uri":
		v.alias = "uri"
	case "sent_http_content_length":
		v.alias = "response_content_length"
	}
	return v
}

func apacheVariableOf(m []string) variable {
	argument, letter := m[1], m[2]
	v := variable{name: m[0], alias: apacheAliases[strings.TrimSpace(strings.ToLower(argument)+" "+letter)]}
	if letter == "s" && !strings.Contains(v.name, ">") { // before any internal redirect, so it gives way to %>s
		v.alias = "status_code"
	}
	if letter == "t" && strings.Contains(argument, "%") {
		v.alias, v.blanks = "time_local", strings.Count(argument, " ")
	}
	return v
}

// append adds a variable. One that touches the last can be told from it only if both are parts of a URL.
func (t *template) append(v variable) error {
	if len(t.variables) == 0 || t.variables[len(t.variables)-1].after != "" {
		t.variables = append(t.variables, v)
		return nil
	}
	last := &t.variables[len(t.variables)-1]
	before, f := meaningOf(last.alias).field, meaningOf(v.alias).field
	switch {
	case f == fieldKey && (before == fieldHost || last.alias == "server_port"):
		last.alias = v.alias
	case before == fieldKey && (f == fieldQuery || v.alias == "is_args"):
		last.alias = "request_uri"
	case before != fieldNone || f != fieldNone:
		return errors.New("the log format has nothing between " + last.name + " and " + v.name + ", so they cannot be told apart")
	}
	last.name += v.name
	return nil
}

func (t *template) layout(sample []line, opts *options) *layout {
	s := newSchema(opts)
	s.trusted = true
	columns := make([]*column, len(t.variables))
	for i, v := range t.variables {
		columns[i] = s.add(v.name, v.alias, 0)
	}
	parse := func(text string, rec *record) error {
		text, ok := strings.CutPrefix(strings.TrimLeft(text, blanks), t.lead)
		for i := 0; ok && i < len(columns); i++ {
			var value string
			value, text, ok = t.variables[i].cut(text)
			if f := columns[i].field; (f == fieldSize || f == fieldStatus) && present(value) != "" && !allDigits(value) {
				return skipMalformed
			}
			if t.variables[i].isPeer() && strings.Contains(value, " ") && !strings.Contains(value, ",") { // it has swallowed a field that the format lacks
				return skipMalformed
			}
			s.put(rec, columns[i], value)
		}
		if !ok {
			return skipMalformed
		}
		return nil
	}
	l := &layout{format: Custom, parse: parse, schema: s, parsed: s.learn(sample, parse)}
	if keys := s.holding(fieldKey); len(keys) > 0 && !s.has(fieldRequestLine) && !s.has(fieldQuery) &&
		!slices.ContainsFunc(keys, func(c *column) bool { return c.plain != "uri" }) {
		s.doubt("the log format has %s and no query, so URLs that differ in their query look like one object", keys[0].name)
	}
	l.grade(sample)
	return l
}

func (v *variable) isPeer() bool { return v.alias == "remote_addr" || v.alias == "remote_host" }

// cut takes the variable's value and the text after it off s.
func (v *variable) cut(s string) (value, rest string, ok bool) {
	if v.after == "" { // at the line's end
		return strings.TrimSpace(s), "", true
	}
	from := 0
	if v.after[0] == ' ' {
		from = v.leastLength(s)
	}
	end := indexUnescaped(s[from:], v.after)
	if end < 0 {
		return "", "", false
	}
	return s[:from+end], s[from+end+len(v.after):], true
}

// leastLength passes the blanks inside a value that is not in quotes: those of a time, a request line or a list.
func (v *variable) leastLength(s string) (n int) {
	for passed := 0; ; passed++ {
		i := strings.IndexByte(s[n:], ' ')
		if i < 0 {
			return n
		}
		word, next := s[n:n+i], s[n+i+1:]
		inRequest := v.alias == "request" && (passed == 0 && isVerb(word) || passed == 1 && (isProtocol(next) || strings.HasPrefix(next, " ")))
		inList := strings.HasSuffix(word, ",") && !isURL(word) || word == ":" || strings.HasPrefix(next, ": ")
		if passed >= v.blanks && !inRequest && !inList {
			return n
		}
		n += i + 1
	}
}
