package field

import (
	"net/http"
	"strings"
	"time"
)

// ParseDate reads a field that is one HTTP-date (RFC 9110 §5.6.7), in any
// letter case (RFC 9111 §4.2). [http.ParseTime] would also take other zones,
// short hours, fractions and extra spaces.
func ParseDate(lines []string, now time.Time) (time.Time, bool) {
	if len(lines) != 1 {
		return time.Time{}, false
	}
	const rfc850 = "Monday, 02-Jan-06 15:04:05 GMT"
	s := strings.ToUpper(lines[0])
	for _, layout := range [...]string{http.TimeFormat, rfc850, time.ANSIC, "Mon Jan 02 15:04:05 2006"} {
		t, err := time.Parse(layout, s)
		if err != nil || !strings.EqualFold(afterWeekday(t.Format(layout)), afterWeekday(s)) {
			continue
		}
		if layout == rfc850 {
			// The year is the latest with those two digits that is at most 50 years off.
			latest := now.Year() + 50
			t = t.AddDate(latest-((latest-t.Year())%100+100)%100-t.Year(), 0, 0)
		}
		return t, true
	}
	return time.Time{}, false
}

func afterWeekday(date string) string {
	_, rest, _ := strings.Cut(date, " ")
	return rest
}
