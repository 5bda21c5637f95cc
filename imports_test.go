package coopcache_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/coopcache/coopcache"

// rows is the table in docs/architecture.md. A package imports only from
// earlier rows, or from its own group.
var rows = [][]string{
	{"."},
	{"hashring", "rendezvous", "popdir", "store store/policy", "transport", "cluster/tulip"},
	{"dht", "hashring/balance", "store/disk", "httpcache", "typed"},
	{"backupicp backupicp/icp"},
	{"cluster cluster/p2p"},
	{"cluster/gossip cluster/metrics", "sim sim/trace sim/report sim/cachetest"},
	{"edge edge/stack edge/server edge/forward edge/accesslog edge/admin"},
}

// place returns a public package's row and group, or -1.
func place(pkg string) (row, group int) {
	for row, groups := range rows {
		for group, members := range groups {
			if slices.Contains(strings.Fields(members), pkg) {
				return row, group
			}
		}
	}
	return -1, -1
}

func isProgram(pkg string) bool {
	return strings.HasPrefix(pkg, "cmd/") || strings.HasPrefix(pkg, "examples/") || strings.HasPrefix(pkg, "tools/")
}

func isPrivate(pkg string) bool { return slices.Contains(strings.Split(pkg, "/"), "internal") }

// mayImport applies the rows. A private package is judged through the public ones that link it.
func mayImport(from, to string) bool {
	if isProgram(from) {
		return !strings.HasPrefix(to, "internal/")
	}
	if isPrivate(from) || isPrivate(to) {
		return true
	}
	fromRow, fromGroup := place(from)
	toRow, toGroup := place(to)
	return toRow >= 0 && (toRow < fromRow || toRow == fromRow && toGroup == fromGroup)
}

// relative is a package's path within this module: "." for the root.
func relative(path string) string {
	return strings.TrimPrefix(strings.Replace(path, module, ".", 1), "./")
}

// goList maps each package to the words of a template of go list, with this module's paths made relative.
func goList(t *testing.T, template string, flags ...string) map[string][]string {
	var stderr strings.Builder
	list := exec.Command("go", slices.Concat([]string{"list", "-f", "{{.ImportPath}} {{" + template + "}}"}, flags, []string{"./..."})...)
	list.Stderr = &stderr
	out, err := list.Output()
	if err != nil {
		t.Fatalf("go list: %v\n%s", err, &stderr)
	}
	packages := map[string][]string{}
	for line := range strings.Lines(strings.ReplaceAll(string(out), module, ".")) {
		paths := strings.Fields(line)
		packages[relative(paths[0])] = paths[1:]
	}
	return packages
}

func TestImportsKeepToTheRows(t *testing.T) {
	imports := goList(t, `join .Imports " "`)
	for pkg, links := range goList(t, `join .Deps " "`) {
		if isProgram(pkg) {
			links = imports[pkg]
		} else if row, _ := place(pkg); row < 0 && !isPrivate(pkg) {
			t.Errorf("%s is in no row", pkg)
		}
		for _, dep := range links {
			if dep[0] == '.' && !mayImport(pkg, strings.TrimPrefix(dep, "./")) {
				t.Errorf("%s may not import %s", pkg, dep)
			}
		}
	}
}

func TestRowsRefuseUpwardSidewaysAndPrivateImports(t *testing.T) {
	for _, pair := range [][2]string{{"store", "httpcache"}, {"store", "transport"}, {"cmd/coopcache", "internal/wire"}, {"sim", "cmd/coopcache"}} {
		if mayImport(pair[0], pair[1]) {
			t.Errorf("%s may import %s", pair[0], pair[1])
		}
	}
}

func TestPackagesLinkOnlyWhatTheirJobNeeds(t *testing.T) {
	for pkg, deps := range goList(t, `join .Deps " "`) {
		if isProgram(pkg) || isPrivate(pkg) {
			continue
		}
		socketless := slices.Contains([]string{".", "hashring", "rendezvous", "popdir", "store", "store/policy", "cluster/tulip"}, pkg)
		for _, dep := range deps {
			host, _, _ := strings.Cut(dep, "/")
			if socketless && dep == "net" ||
				pkg == "." && strings.Contains(host, ".") ||
				!slices.Contains([]string{"cluster/gossip", "edge", "edge/stack"}, pkg) && strings.Contains(dep, "memberlist") ||
				!slices.Contains([]string{"cluster/metrics", "edge", "edge/admin"}, pkg) && strings.Contains(dep, "prometheus") {
				t.Errorf("%s links %s", pkg, dep)
			}
		}
	}
}
