package setting

import (
	"fmt"
	"reflect"
	"strings"
)

// suggest says what an unknown key of section may have been meant for.
func suggest(name string, section, root reflect.Type) string {
	name = strings.ReplaceAll(strings.ToLower(name[:min(len(name), 80)]), "-", "_")
	var names []string
	best, least := "", len(name)/3+2
	for _, f := range fieldsOf(section) {
		names = append(names, f.name)
		if d := distance(name, f.name); d < least {
			best, least = f.name, d
		}
	}
	// A right name in the wrong place is likelier than a slip of several letters.
	if least > 1 {
		for _, key := range keysOf("", root) {
			if strings.HasSuffix("."+key, "."+name) || strings.ReplaceAll(key, ".", "_") == name {
				best = key
				break
			}
		}
	}
	if best != "" {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "want " + either(names)
}

// distance counts the letters to add, remove, change or swap that make b of a.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			change := d[i-1][j-1]
			if a[i-1] != b[j-1] {
				change++
			}
			d[i][j] = min(change, d[i-1][j]+1, d[i][j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}
