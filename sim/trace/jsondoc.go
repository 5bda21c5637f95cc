package trace

import (
	"bytes"
	"regexp"
)

// documentHead is how much of a text shows whether it is a JSON document.
const documentHead = 4096

var (
	leadingComments = regexp.MustCompile("^(?:[\\s\ufeff]|(?:#|//|```)[^\r\n{]*)*")

	// jsonDocument matches the start of JSON that does not keep to one object a
	// line: an array, an indented object, or objects with nothing between them.
	jsonDocument = regexp.MustCompile(`^\s*(?:\[\s*[{\]]|\{[ \t]*[\r\n]|\{[^\r\n]*(?:\}\{"|[^}\s],[ \t]*[\r\n]+[ \t]+"))`)

	// jsonWrapper matches an object that holds the records in an array, as the
	// exports of Azure, CloudWatch, Elasticsearch and others do.
	jsonWrapper = regexp.MustCompile(`(?i)^\s*\{([^\[]*?)("(?:records|hits|events|logEvents|entries|logs|requests|items|rows|results?|data|value)")\s*:\s*\[\s*\{`)

	// requestMember matches what shows an object to be a record itself.
	requestMember = regexp.MustCompile(`(?i)(?:url|uri|path|request|method|key)"\s*:\s*"|\}\s*\{`)
)

// A jsonSplitter cuts a JSON document into its records, and holds one at a time.
type jsonSplitter struct {
	wrapper    []byte // the quoted name of the array that holds the records, if an object is around it
	inArray    bool   // of the wrapper
	newlines   int64  // passed so far
	recordLine int64  // where the last record started
}

// newJSONSplitter returns nil unless the text that starts with head is a JSON document.
func newJSONSplitter(head []byte) *jsonSplitter {
	head = head[len(leadingComments.Find(head)):]
	if len(head) == 0 || head[0] != '{' && head[0] != '[' {
		return nil
	}
	if m := jsonWrapper.FindSubmatch(head); m != nil && !requestMember.Match(m[1]) {
		return &jsonSplitter{wrapper: bytes.Clone(m[2])}
	}
	if jsonDocument.Match(head) {
		return &jsonSplitter{}
	}
	return nil
}

// split is a [bufio.SplitFunc].
func (s *jsonSplitter) split(data []byte, atEOF bool) (advance int, record []byte, err error) {
	start := s.seek(data, atEOF)
	end := start
	if start < len(data) && data[start] == '{' {
		if size := objectSize(data[start:]); size > 0 {
			end += size
		} else if atEOF {
			end = len(data)
		}
	}
	s.newlines += int64(bytes.Count(data[:start], []byte("\n")))
	if end == start {
		return start, nil, nil
	}
	s.recordLine = s.newlines + 1
	s.newlines += int64(bytes.Count(data[start:end], []byte("\n")))
	return end, data[start:end], nil
}

// seek returns where the next record starts, or else how much of data holds none.
func (s *jsonSplitter) seek(data []byte, atEOF bool) int {
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '{' && (s.wrapper == nil || s.inArray):
			return i
		case c == ']':
			s.inArray = false
		case c == '"':
			end := stringEnd(data, i)
			rest := bytes.TrimLeft(data[end:], " \t\r\n:")
			if len(rest) == 0 && !atEOF {
				return i
			}
			s.inArray = s.inArray || bytes.Equal(data[i:end], s.wrapper) && len(rest) > 0 && rest[0] == '['
			i = end - 1
		}
	}
	return len(data)
}

// objectSize returns the length of the object that starts data, or 0 if it goes on.
// A brace that starts a line with no comma, colon or bracket before it starts the next record: this one was cut short.
func objectSize(data []byte) int {
	depth := 0
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			i = stringEnd(data, i) - 1
		case '{':
			if depth++; i > 0 && data[i-1] == '\n' {
				if before := bytes.TrimSpace(data[:i]); bytes.IndexByte([]byte(",:["), before[len(before)-1]) < 0 {
					return i
				}
			}
		case '}':
			if depth--; depth == 0 {
				return i + 1
			}
		}
	}
	return 0
}

// stringEnd returns the place after the string that starts at data[i]. No string goes past its line.
func stringEnd(data []byte, i int) int {
	for i++; i < len(data); i++ {
		switch data[i] {
		case '\\':
			i++
		case '"', '\n':
			return i + 1
		}
	}
	return len(data)
}
