package trace

import "strings"

// pairsLayout is the layout of a format whose lines are names and values.
func pairsLayout(format Format, parse func(*schema, string, *record) error) func([]line, *options) *layout {
	return func(sample []line, opts *options) *layout {
		s := newSchema(opts)
		l := &layout{format: format, schema: s, parse: func(text string, rec *record) error { return parse(s, text, rec) }}
		l.parsed = s.learn(sample, l.parse)
		l.grade(sample)
		return l
	}
}

// parseLTSV reads label:value, between tabs.
func parseLTSV(s *schema, text string, rec *record) error {
	if !strings.Contains(text, "\t") {
		return skipMalformed
	}
	for pair := range strings.SplitSeq(strings.TrimSpace(text), "\t") {
		label, value, ok := strings.Cut(pair, ":")
		if !ok || !isLabel(label) {
			return skipMalformed
		}
		s.put(rec, s.column(label), value)
	}
	return nil
}

// parseLogfmt reads name=value and name="value", between blanks. It passes over other words, such as a prefix.
func parseLogfmt(s *schema, text string, rec *record) error {
	if strings.Count(text, "=") < 2 {
		return skipMalformed
	}
	pairs := 0
	for text != "" {
		var word string
		text = strings.TrimLeft(text, blanks)
		if i := strings.IndexAny(text, "= \t"); i > 0 && text[i] == '=' && isLabel(text[:i]) {
			name := text[:i]
			if text = text[i+1:]; text != "" && text[0] != ' ' && text[0] != '\t' {
				word, text = cutToken(text)
			}
			s.put(rec, s.column(name), word)
			pairs++
		} else {
			_, text = cutToken(text)
		}
	}
	if pairs < 2 {
		return skipMalformed
	}
	return nil
}

func isLabel(text string) bool {
	for i := range len(text) {
		if c := text[i]; !isLetter(c) && c != '_' && c != '@' && (i == 0 || !isDigit(c) && c != '.' && c != '-') {
			return false
		}
	}
	return text != ""
}

// cutToken is cutField for a field that may be in quotes, which it takes off.
func cutToken(s string) (first, rest string) {
	if s = strings.TrimLeft(s, blanks); !strings.HasPrefix(s, `"`) {
		return cutField(s)
	}
	end := indexUnescaped(s[1:], `"`)
	if end < 0 {
		return s[1:], ""
	}
	return s[1 : 1+end], strings.TrimLeft(s[2+end:], blanks)
}

// indexUnescaped finds the first mark in s that does not follow a backslash of its own.
func indexUnescaped(s, mark string) int {
	for from := 0; ; {
		i := strings.Index(s[from:], mark)
		if i < 0 {
			return -1
		}
		before := s[from : from+i]
		if (len(before)-len(strings.TrimRight(before, `\`)))%2 == 0 {
			return from + i
		}
		from += i + 1
	}
}
