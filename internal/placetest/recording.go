package placetest

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
)

// A Recording is the member that another program chose for each of many keys.
type Recording struct {
	Name    string
	Members []coopcache.Member
	Owners  map[string]string
}

// Rows returns the tab-separated fields of each line of a file.
func Rows(tb testing.TB, path string) (rows [][]string) {
	tb.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		if !strings.HasPrefix(line, "# ") {
			rows = append(rows, strings.Split(strings.TrimRight(line, "\r\n"), "\t"))
		}
	}
	return rows
}

// Recordings reads a file whose head describes its own format.
func Recordings(tb testing.TB, path string) (all []Recording) {
	tb.Helper()
	for _, row := range Rows(tb, path) {
		if row[0] == "#array" {
			all = append(all, Recording{row[1], parseMembers(tb, row[2:]), map[string]string{}})
			continue
		}
		for i, digit := range row[1] {
			if digit != '-' {
				all[i].Owners[row[0]] = all[i].Members[digit-'0'].ID
			}
		}
	}
	return all
}

func parseMembers(tb testing.TB, specs []string) (members []coopcache.Member) {
	for _, spec := range specs {
		f := strings.Fields(spec)
		weight, err := strconv.ParseFloat(f[1], 64)
		if err != nil {
			tb.Fatal(err)
		}
		members = append(members, coopcache.Member{ID: f[0], Weight: weight, Down: f[2] == "dead"})
	}
	return members
}

// Check fails the test unless the placer agrees with every row.
func (r Recording) Check(t *testing.T, build Builder) {
	if len(r.Owners) < 2000 {
		t.Fatalf("the recording has only %d rows", len(r.Owners))
	}
	p := build.Must(t, r.Members)
	for key, want := range r.Owners {
		if got, first := p.Owner(key), p.AppendOwners(nil, key, 2)[0]; got != want || first != want {
			t.Fatalf("%q: Owner is %s and AppendOwners starts with %s; recorded %s", key, got, first, want)
		}
	}
}
