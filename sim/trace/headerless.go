package trace

import (
	"slices"
	"strconv"
	"strings"
)

// A knownTable is a format that has no header, and is recognised by what its cells hold.
type knownTable struct {
	format Format
	names  func(row []string) []string // of the columns, or nil if the row is not of this format
}

var knownTables = []knownTable{
	{CloudFrontRealTime, cloudFrontNames},
	{Bunny, bunnyNames},
	{Twitter, twitterNames},
	{Webcachesim, webcachesimNames},
}

// cloudFrontNames goes by the method's place, since fields have been added before it over the years.
func cloudFrontNames(row []string) []string {
	m := slices.IndexFunc(row, isVerb)
	if m < 4 || len(row) < m+4 || !isNumber(row[0]) || !isAddress(row[1]) || !isStatus(row[m-2]) || !isSize(row[m-1]) ||
		!hasPrefixFold(row[m+1], "http") && !hasPrefixFold(row[m+1], "ws") || !isURL(row[m+3]) {
		return nil
	}
	return slices.Concat([]string{"timestamp", "c-ip"}, numbered(m - 2)[2:],
		[]string{"sc-status", "sc-bytes", "cs-method", "cs-protocol", "cs-host", "cs-uri-stem"})
}

func bunnyNames(row []string) []string {
	if len(row) < 12 || isData(row[0]) || !isStatus(row[1]) || !isNumber(row[2]) || !isSize(row[3]) || !isAddress(row[5]) || !isURL(row[7]) {
		return nil
	}
	return []string{"cache-status", "status-code", "timestamp", "bytes-sent", "pull-zone-id", "remote-ip", "referer-url", "url"}
}

func twitterNames(row []string) []string {
	if len(row) < 7 || strings.Join(row[7:], "") != "" || !isData(row[0]) || !isSize(row[2]) || !isSize(row[3]) || !isVerb(row[5]) || !isSize(row[6]) || isURL(row[1]) {
		return nil
	}
	return []string{"timestamp", "anonymized key", "key size", "value size", "client id", "operation", "TTL"}
}

func webcachesimNames(row []string) []string {
	if len(row) < 3 || slices.ContainsFunc(row, func(cell string) bool { return !allDigits(strings.TrimPrefix(cell, "-")) }) {
		return nil
	}
	return []string{"time", "object id", "size"}
}

func numbered(n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = "column " + strconv.Itoa(i+1)
	}
	return names
}

// rowsOf splits the first lines of a sample that are neither blank nor comments.
func rowsOf(sample []line, separator rune, most int) (rows [][]string) {
	s := splitter{separator: separator}
	for _, l := range sample {
		if text := strings.TrimSpace(l.text); text != "" && text[0] != '#' && len(rows) < most {
			cells, _ := s.split(l.text)
			row := make([]string, len(cells))
			for i, cell := range cells {
				row[i] = strings.TrimSpace(cell)
			}
			rows = append(rows, row)
		}
	}
	return rows
}

func (k knownTable) layout(sample []line, opts *options) *layout {
	const tried = 20
	for _, sep := range separators {
		rows := rowsOf(sample, sep, tried)
		var names []string
		matched := 0
		for _, row := range rows {
			if found := k.names(row); found != nil {
				names = found
				matched++
			}
		}
		guessed := k.format == Webcachesim && opts.Format == ""
		if 2*matched <= len(rows) || guessed && !isTimeIDSize(rowsOf(sample, sep, len(sample))) {
			continue
		}
		t := &table{splitter: splitter{separator: sep}, schema: newSchema(opts)}
		t.trusted = true
		l := tableLayout(k.format, t, names, sample)
		if l.grade(sample); guessed {
			t.doubt("nothing names the columns, which were taken for time, key and size; to confirm or correct that, %s, as in time=1,key=2,size=3", adviceColumns)
		}
		return l
	}
	return nil
}

// isTimeIDSize checks what little can be checked of a table of numbers: that no
// text stands above it, that the first column runs forward, and that the second nearly decides the third.
func isTimeIDSize(rows [][]string) bool {
	var times []string
	sizes := map[string]string{}
	repeats, changes := 0, 0
	for i, row := range rows {
		if webcachesimNames(row) == nil {
			if i == 0 {
				return false
			}
			continue
		}
		if size, seen := sizes[row[1]]; seen {
			if repeats++; size != row[2] {
				changes++
			}
		}
		times, sizes[row[1]] = append(times, row[0]), row[2]
	}
	t := timelineOf(times)
	return 10*t.behind <= t.forward && 5*changes <= repeats
}

// numberedLayout reads a table that has no header by the numbers that the user has given.
func numberedLayout(sample []line, opts *options) (best *layout) {
	try := func(sep rune, width int) {
		l := tableLayout(CSV, &table{splitter: splitter{separator: sep}, schema: newSchema(opts)}, numbered(width), sample)
		if l.grade(sample); best == nil || l.score > best.score {
			best = l
		}
	}
	for _, sep := range separators {
		rows := rowsOf(sample, sep, len(sample))
		split, width := 0, 0
		for _, row := range rows {
			if len(row) > 1 {
				split, width = split+1, max(width, len(row))
			}
		}
		if 2*split > len(rows) {
			try(sep, min(width, maxColumns))
		}
	}
	if best == nil {
		try('\t', 1)
	}
	return best
}
