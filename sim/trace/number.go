package trace

import (
	"math"
	"strconv"
	"strings"

	"golang.org/x/text/width"
)

// parseStatus reads a status as logs and spreadsheets spell it: 200, 200.0, 200 OK, TCP_HIT/200.
func parseStatus(text string) (status int64, ok bool) {
	text, _ = cutField(text[strings.LastIndexByte(text, '/')+1:])
	status, err := parseWhole(text)
	return status, err == nil
}

// parseWhole reads a whole number, which a spreadsheet may have grouped or given an exponent.
func parseWhole(text string) (int64, error) {
	if allDigits(text) {
		return strconv.ParseInt(text, 10, 64)
	}
	text = narrow(text)
	if f, err := strconv.ParseFloat(text, 64); err == nil && strings.ContainsAny(text, "eE") {
		return strconv.ParseInt(strconv.FormatFloat(f, 'f', -1, 64), 10, 64)
	}
	return strconv.ParseInt(ungroup(text), 10, 64)
}

// narrow turns the full-width letters and digits of East Asian keyboards into ASCII.
func narrow(text string) string {
	if !strings.Contains(text, "\xef") { // which starts each of them
		return text
	}
	return width.Narrow.String(text)
}

// parseSize reads a count of bytes. Bytes have no fractions, so a separator
// before three digits groups thousands, and one before zeros alone is a decimal
// point. 1.000 is both, and is refused.
func parseSize(text string) (int64, error) {
	if present(text) == "" {
		return 0, nil
	}
	if whole, ok := strings.CutSuffix(text, ".000"); ok && len(whole) <= 3 && allDigits(whole) && whole != "0" {
		return 0, unsettled("the size " + text + " may mean " + whole + " or " + whole + "000; write sizes as plain digits")
	}
	n, err := parseWhole(text)
	if err != nil || n < 0 || n > MaxObjectSize {
		return 0, skipSize
	}
	return n, nil
}

// ungroup removes a zero fraction and the separators of thousands, if that leaves digits.
func ungroup(text string) string {
	if i := strings.LastIndexAny(text, ".,"); i > 0 && strings.Trim(text[i+1:], "0") == "" && (len(text)-i != 4 || i > 3 && allDigits(text[:i])) {
		text = text[:i]
	}
	groups := strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(".,' \u2019\u00a0\u202f", r) })
	for i, g := range groups {
		last := i == len(groups)-1
		if !allDigits(g) || i == 0 && !strings.HasPrefix(text, g) || i > 0 && len(g) != 3 && (last || len(g) != 2) {
			return text
		}
	}
	return strings.Join(groups, "")
}

// parseScaledSize reads a count of units, each of so many bytes.
func parseScaledSize(text string, unit float64) (int64, error) {
	if present(text) == "" {
		return 0, nil
	}
	if _, fraction, ok := strings.Cut(text, ","); ok && len(fraction) == 3 {
		return 0, unsettled("the comma in the size " + text + " may be a decimal point or not; write sizes as plain digits")
	}
	n, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
	if err != nil || !(n >= 0 && n*unit <= MaxObjectSize) {
		return 0, skipSize
	}
	return int64(math.Round(n * unit)), nil
}
