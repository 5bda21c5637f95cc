package trace

import (
	"slices"
	"strings"
)

// judge settles each column's field. A name proposes a field, and the values must bear
// it out. A field that no name supplies is then sought among the other columns' values.
func (s *schema) judge() {
	for _, c := range s.columns {
		s.checkValues(c)
	}
	if !s.trusted {
		s.judgeVagueHosts()
		s.guess()
		s.checkForTotals()
		s.checkForURLs()
	}
	for f := range fieldCount {
		s.dropWeak(f)
	}
	s.rankKeys()
	for _, c := range s.holding(fieldSize) {
		if c.unit = unitOf(c.plain); c.unit != 0 {
			s.doubt("took each unit of %q for %.0f bytes", c.name, c.unit)
		}
	}
}

func (s *schema) checkValues(c *column) {
	switch {
	case c.field == fieldKey && len(c.values) > 0 && mostly(c.values, isRequestLine):
		c.field = fieldRequestLine
	case c.field == fieldNone, c.given, s.trusted && c.field != fieldTime:
	case c.field == fieldRequestLine && len(c.values) > 0 && mostly(c.values, isURL):
		c.field = fieldKey
	case len(c.values) == 0 && len(s.rows) > 0 && c.field != fieldKey && c.field != fieldSize && c.field != fieldRequestLine:
		c.pending = true
	case c.fits():
	case c.field == fieldTime && !timelineOf(c.values).readable:
		s.doubt("the times in %q, such as %.40q, cannot be read, and were ignored", c.name, c.values[0])
		c.field = fieldNone
	default:
		c.field = fieldNone
	}
}

// fits reports whether a column's values can be what its name says.
func (c *column) fits() bool {
	switch c.field {
	case fieldKey:
		return len(c.values) == 0 || share(c.values, isLogFile) < 0.9
	case fieldRequestLine:
		return slices.ContainsFunc(c.values, isRequestLine) || mostly(c.values, isURL)
	case fieldHost:
		return mostly(c.values, func(v string) bool { return !strings.ContainsAny(v, " /") && v != "_" })
	case fieldMethod:
		return slices.ContainsFunc(c.values, isVerb) || len(c.values) == 0
	case fieldStatus:
		return mostly(c.values, isStatus) && (len(c.values) == 0 || slices.ContainsFunc(c.values, func(v string) bool { return v != "0" }))
	case fieldSize:
		return mostly(c.values, isSize)
	case fieldTime:
		t := timelineOf(c.values)
		return t.readable && (!t.relative || t.runsForward())
	}
	return true
}

// isVagueHost reports whether a column is named only "host". That is the site in nginx's
// logs, the client in those that follow Apache's, and the logging machine in a shipper's.
func (c *column) isVagueHost() bool {
	name := strings.ToLower(c.name)
	return c.field == fieldHost && !c.given && !strings.Contains(name, "header") &&
		slices.Contains([]string{"host", "hostname"}, plainName(name[strings.LastIndexByte(name, '.')+1:])) && c.plain != "requesthost" && c.plain != "reqhost"
}

func (s *schema) judgeVagueHosts() {
	for _, c := range s.holding(fieldHost) {
		if c.isVagueHost() {
			c.field = s.meaningOfHost(c)
		}
	}
}

func (s *schema) meaningOfHost(c *column) field {
	const fewSites = 5
	hosts := distinct(c.values)
	hasClient := slices.ContainsFunc(s.holding(fieldClient), func(c *column) bool { return c.plain != "user" }) || s.mapping[fieldClient] != ""
	hasSite := slices.ContainsFunc(s.holding(fieldHost), func(c *column) bool { return !c.isVagueHost() })
	addresses := share(c.values, isClientAddress)
	apache := s.hasName("logname", "ident", "rfc931", "rfc1413", "authuser")
	unsure := func(what string) {
		if hosts > 1 && !hasSite {
			s.doubt("took %q, which holds %.60q, for %s; to settle it, %s, as in host=%s, client=%[5]s or host=-", c.name, c.values[0], what, adviceColumns, c.spelled())
		}
	}
	switch {
	case len(c.values) == 0:
		return fieldHost
	case !hasClient && (addresses >= 0.5 || apache || hasSite):
		return fieldClient
	case hasSite && !s.decidesSize(c): // if it does, the other is the name of a server that has many sites
		return fieldNone
	case !hasClient && hosts > fewSites && (addresses >= 0.1 || s.pathsRecurAcross(c)):
		unsure("the client")
		return fieldClient
	case addresses >= 0.9, !mostly(c.values, isDomain) && addresses < 0.1, s.isShipped() && !s.decidesSize(c):
		unsure("the machine that wrote the log, and left it out of the key")
		return fieldNone
	case !hasClient && hosts > fewSites:
		unsure("the site, which is part of the key")
	}
	return fieldHost
}

// isShipped reports whether the log has the marks of Logstash, Vector, Splunk or GELF, which all add their own "host".
func (s *schema) isShipped() bool {
	return s.hasName("verb") && s.hasName("httpversion") || s.hasName("sourcetype", "shortmessage")
}

// decidesSize reports whether a column tells apart objects that have the same URL:
// their sizes agree when it does, and differ when it differs.
func (s *schema) decidesSize(c *column) bool {
	const few = 10
	keys, sizes := slices.Concat(s.holding(fieldRequestLine), s.holding(fieldKey)), s.holding(fieldSize)
	if len(keys) == 0 || len(sizes) == 0 {
		return false
	}
	type answer struct {
		value string
		size  int64
	}
	last := map[string]answer{}
	var sameValue, otherValue struct{ pairs, resized int }
	for _, row := range s.rows {
		key := textOf(row, keys[0])
		size, err := parseSize(textOf(row, sizes[0]))
		if err != nil || size == 0 {
			continue
		}
		now := answer{textOf(row, c), size}
		if before, ok := last[key]; ok {
			tally := &sameValue
			if before.value != now.value {
				tally = &otherValue
			}
			if tally.pairs++; max(size-before.size, before.size-size) > headerJitter {
				tally.resized++
			}
		}
		last[key] = now
	}
	return otherValue.resized >= few && 2*otherValue.resized > otherValue.pairs && sameValue.pairs >= few &&
		sameValue.resized*otherValue.pairs < otherValue.resized*sameValue.pairs*2/3
}

func textOf(row []cell, c *column) string {
	if i := slices.IndexFunc(row, func(cell cell) bool { return cell.column == c }); i >= 0 {
		return row[i].text
	}
	return ""
}

// pathsRecurAcross reports whether the same paths come with many values of a column, as they do with clients.
func (s *schema) pathsRecurAcross(host *column) bool {
	keys := slices.Concat(s.holding(fieldKey), s.holding(fieldRequestLine))
	paths, pairs := map[string]bool{}, map[[2]string]bool{}
	for _, row := range s.rows {
		var pair [2]string
		if pair[0] = textOf(row, host); len(keys) > 0 {
			pair[1] = textOf(row, keys[0])
		}
		paths[pair[1]], pairs[pair] = true, true
	}
	return 2*len(pairs) > 3*len(paths)
}

// A clue is how to recognise a field in a column whose name is unknown.
type clue struct {
	field   field
	hints   []string // the name must hold one of these words, if there are any
	against []string // and none of these
	test    func(c *column) bool
	sure    bool // the values leave no doubt, and of several columns the first will do
	bySize  bool // the column must also tell objects of different sizes apart
}

func (k clue) pointsTo(c *column) bool {
	return c.field == fieldNone && (k.hints == nil || containsAny(c.plain, k.hints...)) && !containsAny(c.plain, k.against...) &&
		(k.field != fieldHost || meaningOf(c.name).field != fieldHost) && k.test(c)
}

func valuesAre(test func(string) bool) func(*column) bool {
	return func(c *column) bool { return nearlyAll(c.values, test) }
}

var otherServers = []string{"upstream", "origin", "backend", "server", "proxy", "refer", "redirect"}

var urlClue = clue{field: fieldKey, against: slices.Concat(otherServers, []string{"file", "location", "route", "resourceid", "caller", "source", "root"}),
	test: valuesAre(func(v string) bool { return isURL(v) && !isLogFile(v) })}

var clues = []clue{
	{field: fieldRequestLine, against: otherServers, test: valuesAre(isRequestLine), sure: true},
	urlClue,
	{field: fieldMethod, test: valuesAre(isVerb), sure: true},
	{field: fieldSize, hints: []string{"bytes", "size", "length"},
		against: slices.Concat(otherServers, []string{"req", "rec", "read", "bytesin", "inbytes", "csbytes", "header", "key", "overhead", "total", "file"}),
		test:    valuesAre(isNumber)},
	{field: fieldStatus, against: slices.Concat(otherServers, []string{"target"}),
		test: func(c *column) bool {
			return nearlyAll(c.values, isRegisteredStatus) && slices.Contains(c.values, "200")
		}},
	{field: fieldHost, hints: []string{"host", "domain", "site"},
		against: slices.Concat(otherServers, []string{"name", "client", "remote", "source", "kube", "agent", "geo", "ref"}), test: valuesAre(isDomain)},
	{field: fieldHost, against: []string{"ref"}, test: valuesAre(isDomain), bySize: true},
	{field: fieldQuery, hints: []string{"query", "args", "param"}, against: otherServers, test: valuesAre(isQuery)},
	{field: fieldQuery, against: []string{"cookie"}, test: valuesAre(isQuery), bySize: true},
	{field: fieldClient, against: slices.Concat(otherServers, []string{"host", "local", "dest", "dst", "target", "edge", "sip"}), test: valuesAre(isClientAddress), sure: true},
	{field: fieldTime, against: []string{"modified", "expir"}, test: looksLikeTimes, sure: true},
}

func looksLikeTimes(c *column) bool {
	const secondsDigits = 10
	dated := func(v string) bool {
		return len(v) >= secondsDigits && len(v) < 40 && (v[0] == '1' && isNumber(v) || strings.Count(v, ":") >= 2)
	}
	if !nearlyAll(c.values, dated) {
		return false
	}
	t := timelineOf(c.values)
	return t.readable && !t.relative && (t.runsForward() || t.runsBackward())
}

func (s *schema) guess() {
	for _, clue := range clues {
		if s.settled(clue.field) || clue.bySize && s.has(clue.field) {
			continue
		}
		var found []*column
		for _, c := range s.columns {
			if clue.pointsTo(c) && (!clue.bySize || s.decidesSize(c)) {
				found = append(found, c)
			}
		}
		if len(found) == 0 {
			continue
		}
		for _, weak := range s.holding(clue.field) {
			weak.field = fieldNone
		}
		if len(found) == 1 || clue.sure {
			found[0].meaning = meaning{field: clue.field, weak: !clue.sure}
		}
	}
}

// settled reports whether a field needs no guess.
func (s *schema) settled(f field) bool {
	strong := func(f field) bool {
		return s.mapping[f] != "" || slices.ContainsFunc(s.holding(f), func(c *column) bool { return !c.weak })
	}
	switch f {
	case fieldKey:
		return strong(f) || strong(fieldRequestLine)
	case fieldRequestLine:
		return strong(f) || strong(fieldKey) && strong(fieldMethod)
	case fieldTime:
		return strong(f) || strong(fieldDate)
	}
	return strong(f)
}

// dropWeak leaves a weak guess only where there is nothing better, and then warns of it.
func (s *schema) dropWeak(f field) {
	settled := s.settled(f) || s.trusted
	for _, c := range s.holding(f) {
		if !c.weak {
			continue
		}
		if settled {
			c.field = fieldNone
			continue
		}
		settled = true
		s.doubt("guessed that %q is the %s; to confirm or correct that, %s, as in %[2]s=%[4]s", c.name, f, adviceColumns, c.spelled())
	}
}

// rankKeys puts first the column that says most: nginx's $uri, for one, has lost the query.
func (s *schema) rankKeys() {
	worth := func(c *column) (n int) {
		if c.field == fieldRequestLine || len(c.values) > 0 && mostly(c.values, isURL) {
			n += 4
		}
		if slices.ContainsFunc(c.values, func(v string) bool { return strings.Contains(v, "?") }) {
			n += 2
		}
		if !s.has(fieldHost) && nearlyAll(c.values, func(v string) bool { return strings.Contains(v, "://") }) {
			n++
		}
		return n
	}
	best := 0
	for _, c := range s.holding(fieldKey) {
		if c.given {
			return
		}
		best, c.rank = max(best, worth(c)), c.rank-100*rankStep*worth(c)
	}
	for _, c := range s.holding(fieldRequestLine) {
		c.overKey = s.has(fieldKey) && (c.given || worth(c) >= best)
	}
}

// checkForURLs warns of a key that is no URL beside a column of URLs: a "key" may be an API's.
func (s *schema) checkForURLs() {
	keys := s.holding(fieldKey)
	if s.mapping[fieldKey] != "" || len(keys) == 0 || s.has(fieldRequestLine) || slices.ContainsFunc(keys, func(c *column) bool { return c.path || mostly(c.values, isURL) }) {
		return
	}
	if i := slices.IndexFunc(s.columns, urlClue.pointsTo); i >= 0 {
		s.doubt("took %q for the key, though %q holds URLs; to confirm or correct that, %s, as in key=%s", keys[0].name, s.columns[i].name, adviceColumns, s.columns[i].spelled())
	}
}

// isSerial reports whether values number the requests, as Traefik's RequestCount does.
func isSerial(values []string) bool {
	return 10*distinct(values) > 9*len(values) && timelineOf(values).runsForward()
}

// checkForTotals warns of a table that has a row for each URL, not for each request.
func (s *schema) checkForTotals() {
	for _, c := range s.columns {
		if c.field == fieldNone && s.mapping[fieldRepeats] == "" && slices.Contains([]string{"count", "hits", "requests", "requestcount", "views", "pageviews"}, c.plain) &&
			nearlyAll(c.values, isNumber) && distinct(c.values) > 1 && !isSerial(c.values) {
			s.doubt("each line was taken for one request, though %q may count many; totals do not say in what order requests came", c.name)
		}
	}
}
