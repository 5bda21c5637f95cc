package trace

import (
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A timeParser reads the times of one log. A time with no zone is in UTC.
type timeParser struct {
	order    DateOrder
	seconds  bool   // a small number is known to count seconds
	layout   int    // of timeLayouts: the last that matched
	lastText string // busy logs repeat a time on many lines
	last     time.Time
}

const compactLayout = "20060102150405"

// timeLayouts are the common spellings, which are much quicker to read than the rest.
var timeLayouts = []string{"02/Jan/2006:15:04:05 -0700", time.RFC3339Nano, time.DateTime, "2006-01-02T15:04:05Z0700",
	"02/Jan/2006:15:04:05", "2006/01/02 15:04:05", "2006-01-02T15:04:05", "20060102T150405Z0700", "20060102T150405"}

func (p *timeParser) parseRecord(r *record) (time.Time, error) {
	p.seconds = r.has(fieldTime) && r.from[fieldTime].seconds
	return p.parse(r.text[fieldDate], r.text[fieldTime])
}

func (p *timeParser) parse(date, clock string) (time.Time, error) {
	text := strings.TrimSuffix(strings.TrimPrefix(present(clock), "["), "]")
	if day, ok := parseDayNumber(date); ok {
		date = day.Format(time.DateTime)
		if text != "" {
			date = day.Format(time.DateOnly)
		}
	}
	if date = present(date); date != "" && (text == "" || len(text) == len(time.TimeOnly) && text[2] == ':' || timeOfDay.MatchString(text)) {
		text = strings.TrimSpace(date + " " + text)
	}
	if text != p.lastText {
		t, err := p.parseText(narrow(text))
		if err != nil {
			return t, err
		}
		p.lastText, p.last = text, t.UTC()
	}
	return p.last, nil
}

func (p *timeParser) parseText(text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	if p.last.IsZero() && !p.seconds {
		if _, ok := parseDayNumber(text); ok {
			return time.Time{}, unsettled("the first time, " + text + ", may count seconds or a spreadsheet's days; " +
				"for days, " + adviceColumns + ", as in date=COLUMN; for seconds, count from 0 or from 1970, or " + adviceIgnoreTimes)
		}
	}
	// As milliseconds, a date of fourteen digits would be after the year 2500.
	if len(text) == len(compactLayout) && allDigits(text) {
		if t, err := time.Parse(compactLayout, text); err == nil && t.Year() >= 1900 {
			return t, nil
		}
	}
	if t, ok := parseEpoch(text); ok {
		return t, nil
	}
	for i := range timeLayouts {
		layout := (p.layout + i) % len(timeLayouts)
		if t, err := time.Parse(timeLayouts[layout], text); err == nil {
			p.layout = layout
			return t, nil
		}
	}
	if m := dayAndClock.FindStringSubmatch(text); m != nil {
		const month = 31 * 24 * time.Hour
		return p.unwound(time.Date(1970, time.January, number(m[1]), number(m[2]), number(m[3]), number(m[4]), 0, time.UTC), month), nil
	}
	return p.parseSpelled(text)
}

// unwound places a time that starts again after each period: it is the first such
// from just before the last time. Otherwise sorting would shuffle the periods together.
func (p *timeParser) unwound(t time.Time, period time.Duration) time.Time {
	if behind := p.last.Sub(t) - period/24; !p.last.IsZero() && behind > 0 {
		return t.Add(behind.Truncate(period)).Add(period)
	}
	return t
}

// parseDayNumber reads a spreadsheet's count of days, from the year 1990 to 2050.
func parseDayNumber(text string) (time.Time, bool) {
	if len(text) < 5 || !allDigits(text[:5]) {
		return time.Time{}, false
	}
	const first, last, unixDay = 32874, 54789, 25569
	days, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
	if err != nil || days < first || days > last {
		return time.Time{}, false
	}
	return time.Unix(int64(math.Round((days-unixDay)*24*3600)), 0).UTC(), true
}

// parseEpoch reads a count since 1970, in the unit that makes it a time before
// the year 5000: seconds, or milli-, micro- or nanoseconds.
func parseEpoch(text string) (time.Time, bool) {
	whole, fraction, _ := strings.Cut(strings.Replace(text, ",", ".", 1), ".")
	if whole == "" || !isDigit(whole[0]) || strings.IndexByte(text, ':') >= 0 {
		return time.Time{}, false
	}
	n, err := strconv.ParseInt(whole, 10, 64)
	if !allDigits(whole) || fraction != "" && !allDigits(fraction) { // 1.7e9
		f, err := strconv.ParseFloat(text, 64)
		if err != nil || f >= math.MaxInt64 {
			return time.Time{}, false
		}
		return parseEpoch(strconv.FormatFloat(f, 'f', 6, 64))
	}
	perSecond := int64(1)
	for n/perSecond >= 1e11 {
		perSecond *= 1000
	}
	return time.Unix(n/perSecond, (n%perSecond*1e9+int64(nanoseconds(fraction)))/perSecond), err == nil
}

func nanoseconds(fraction string) int {
	n := 0
	for i := range 9 {
		if n *= 10; i < len(fraction) {
			n += int(fraction[i] - '0')
		}
	}
	return n
}

// number reads digits that a pattern has matched; no digits are zero.
func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

const clockPattern = `(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?[\s\x{202f}]*(?:([ap])\.?m\b\.?)?\s*(?:z\b|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?(?:\s*(?:utc|gmt))?`

var (
	timeOfDay = regexp.MustCompile(`(?i)^` + clockPattern + `$`)

	// spelledTime cuts a time into what precedes its clock, the clock's parts, and what follows.
	spelledTime = regexp.MustCompile(`(?i)^(?:(.*?)(?:\s+|t|_)|(.*\D\d{4}):)??` + clockPattern + `(\s\d{4})?$`)
	dayAndClock = regexp.MustCompile(`^(\d\d):(\d\d):(\d\d):(\d\d)$`)
	dateToken   = regexp.MustCompile(`\d+|\pL+`)
)

// parseSpelled reads a date and a clock as people and spreadsheets write them.
func (p *timeParser) parseSpelled(text string) (time.Time, error) {
	const longest = 64
	if len(text) > longest {
		return time.Time{}, skipTime
	}
	m := spelledTime.FindStringSubmatch(text)
	if m == nil {
		return p.parseDate(text)
	}
	day, date := time.Unix(0, 0), m[1]+m[2]+m[11]
	if date != "" {
		var err error
		if day, err = p.parseDate(date); err != nil {
			return day, err
		}
	}
	hour, minute, second := number(m[3]), number(m[4]), number(m[5])
	if hour > 24 || minute > 59 || second > 60 {
		return time.Time{}, skipTime
	}
	if m[7] != "" {
		if hour %= 12; strings.EqualFold(m[7], "p") {
			hour += 12
		}
	}
	zone := number(m[9])*60 + number(m[10])
	if m[8] == "-" {
		zone = -zone
	}
	t := day.Add(time.Duration((hour*60+minute-zone)*60+second)*time.Second + time.Duration(nanoseconds(m[6])))
	if date == "" {
		t = p.unwound(t, 24*time.Hour)
	}
	return t, nil
}

func (p *timeParser) parseDate(text string) (time.Time, error) {
	var numbers []string
	month := 0
	for _, token := range dateToken.FindAllString(text, -1) {
		if allDigits(token) {
			numbers = append(numbers, token)
		} else if m := monthNamed(token); m > 0 {
			month = m
		}
	}
	switch {
	case month > 0 && len(numbers) == 2 && len(numbers[0]) == 4:
		return makeDate(numbers[0], month, number(numbers[1]))
	case month > 0 && len(numbers) == 2:
		return makeDate(numbers[1], month, number(numbers[0]))
	case month == 0 && len(numbers) == 1 && len(numbers[0]) == len("20060102"):
		return makeDate(numbers[0][:4], number(numbers[0][4:6]), number(numbers[0][6:]))
	case month > 0 || len(numbers) != 3:
		return time.Time{}, skipTime
	case len(numbers[0]) == 4:
		return makeDate(numbers[0], number(numbers[1]), number(numbers[2]))
	}
	a, b := number(numbers[0]), number(numbers[1])
	order, err := p.orderOf(text, a, b)
	if err != nil {
		return time.Time{}, err
	}
	if order == DayFirst {
		a, b = b, a
	}
	return makeDate(numbers[2], a, b)
}

// orderOf says how to read a date that starts with the numbers a and b.
func (p *timeParser) orderOf(text string, a, b int) (DateOrder, error) {
	switch {
	case p.order != "":
	case a > 12 && b > 12, a > 31, b > 31:
		return "", skipTime
	case a > 12 || strings.Count(text, ".") == 2: // those who write dots put the day first
		p.order = DayFirst
	case b > 12:
		p.order = MonthFirst
	case a != b:
		return "", unsettled("the date " + strconv.Quote(text) + " may have its day or its month first; " + adviceDateOrder + ", or " + adviceIgnoreTimes)
	}
	return p.order, nil
}

func monthNamed(word string) int {
	for m := time.January; m <= time.December; m++ {
		if len(word) >= 3 && hasPrefixFold(m.String(), word) {
			return int(m)
		}
	}
	return 0
}

func makeDate(yearDigits string, month, day int) (time.Time, error) {
	year := number(yearDigits)
	if len(yearDigits) == 2 { // as POSIX has it: 69 is 1969, and 68 is 2068
		year = 1969 + (year+31)%100
	}
	t := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	if year < 1900 || year > 9999 || int(t.Month()) != month || t.Day() != day {
		return time.Time{}, skipTime
	}
	return t, nil
}
