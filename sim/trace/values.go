package trace

import (
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// The functions here say what a value looks like, so that a column can be judged by what it holds.

var (
	readVerbs = []string{"GET", "GETS", "GET_LEASE", "READ"}
	verbs     = slices.Concat(readVerbs, strings.Fields(`HEAD POST PUT DELETE OPTIONS PATCH CONNECT TRACE PURGE PROPFIND
		SET SET_LEASE ADD REPLACE CAS APPEND PREPEND INCR DECR WRITE`))
)

func isVerb(text string) bool {
	return slices.ContainsFunc(verbs, func(v string) bool { return len(v) == len(text) && strings.EqualFold(v, text) })
}

func isURL(text string) bool {
	return strings.HasPrefix(text, "/") || strings.Contains(text[:min(len(text), len("https://"))], "://")
}

func isQuery(text string) bool {
	return strings.Contains(text, "=") && !strings.Contains(text, " ") && !isURL(text)
}

func isRequestLine(text string) bool {
	method, url := cutField(text)
	return url != "" && isVerb(method)
}

// isLogFile reports whether text is the path of a log, which shippers add to each record.
func isLogFile(text string) bool {
	return containsAny(text, "/var/log/", `:\`) || strings.Contains(text, "/log") && containsAny(text, ".log", "_log") && !strings.Contains(text, "://") ||
		strings.HasSuffix(text, "access.log") || strings.HasSuffix(text, "access_log")
}

func isStatus(text string) bool {
	status, ok := parseStatus(text)
	return ok && (status == 0 || status >= 100 && status <= 999)
}

func isRegisteredStatus(text string) bool {
	return len(text) == 3 && allDigits(text) && (http.StatusText(number(text)) != "" || text == "499")
}

func isSize(text string) bool {
	_, err := parseSize(text)
	return !errors.Is(err, skipSize)
}

func isNumber(text string) bool {
	return text != "" && strings.Trim(text, "0123456789.,-") == "" && text != "-"
}

func isAddress(text string) bool {
	if text == "" || text[0] > '9' && !strings.Contains(text, ":") { // which spares most names an error's allocation
		return false
	}
	_, err := netip.ParseAddr(text)
	return err == nil
}

func isClientAddress(text string) bool { return isAddress(clientOf(text)) }

// isDomain reports whether text is a name such as a.example, with or without a port.
func isDomain(text string) bool {
	name, port, hasPort := strings.Cut(text, ":")
	dot := strings.LastIndexByte(name, '.')
	if dot <= 0 || len(name)-dot < 3 || name[dot+1] <= '9' || hasPort && !allDigits(port) {
		return false
	}
	for i := range len(name) {
		if c := name[i]; !isLetter(c) && !isDigit(c) && c != '.' && c != '-' && c != '_' {
			return false
		}
	}
	return true
}

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }
func isDigit(c byte) bool  { return '0' <= c && c <= '9' }

// share returns the part of the values that pass a test: all, if there are none. It tries a few hundred at most.
func share(values []string, test func(string) bool) float64 {
	if len(values) == 0 {
		return 1
	}
	passed, tried := 0, 0
	for i := 0; i < len(values); i += 1 + len(values)/200 {
		if tried++; test(values[i]) {
			passed++
		}
	}
	return float64(passed) / float64(tried)
}

func mostly(values []string, test func(string) bool) bool { return share(values, test) >= 0.5 }

// nearlyAll is the stricter test, for a column whose name says nothing.
func nearlyAll(values []string, test func(string) bool) bool {
	return len(values) > 0 && share(values, test) >= 0.9
}

func distinct(values []string) int {
	return len(slices.Compact(slices.Sorted(slices.Values(values))))
}

// A timeline describes a column's values as times.
type timeline struct {
	readable        bool // mostly
	relative        bool // all are small numbers: seconds since the trace's start, or else durations
	forward, behind int  // steps from one value to the next
}

func timelineOf(values []string) timeline {
	values = values[:min(len(values), 200)]
	line := timeline{relative: true}
	var last time.Time
	read := 0
	for _, text := range values {
		t, err := (&timeParser{order: DayFirst, seconds: true}).parse("", text)
		if err != nil {
			t, err = (&timeParser{order: MonthFirst}).parse("", text)
		}
		if err != nil {
			continue
		}
		line.relative = line.relative && isNumber(text) && t.Year() < 1973
		if read++; read > 1 && t.After(last) {
			line.forward++
		} else if read > 1 && t.Before(last) {
			line.behind++
		}
		last = t
	}
	line.readable = 2*read >= len(values)
	return line
}

// runsForward tells a clock from durations, which fall as often as they rise.
func (t timeline) runsForward() bool { return 3*t.behind <= t.forward }

func (t timeline) runsBackward() bool { return 10*t.forward < t.behind }
