package campaign

import (
	"encoding/json"
	"errors"
	"fmt"
	"go/importer"
	"go/token"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/internal/campaign/sched"
)

// neverRun lists, by file, what cannot be scheduled but lies in code that the campaign does not reach.
var neverRun = map[string][]string{
	"clock.go":              {"time.AfterFunc"},      // the system's clock
	"cluster/membership.go": {"context.WithTimeout"}, // DNS
	// The stack links these, but the campaign has its own list of members and its own stations.
	"cluster/gossip/group.go": {"context.WithTimeout"},
	"cluster/gossip/watch.go": {"time.Sleep"},
	"edge/stack/station.go":   {"context.WithTimeout"},
	// The rest is TCP, for which the campaign has the in-memory network.
	"transport/accept.go":     {"time.After"},
	"transport/concurrent.go": {"context.WithTimeout"},
	"transport/conn.go":       {"context.WithDeadline"},
	"transport/idle.go":       {"time.NewTicker"},
	"transport/inbound.go":    {"time.After"},
	"transport/outbound.go":   {"time.NewTimer", "time.AfterFunc"},
	"transport/queue.go":      {"sync.Cond", "runtime.Gosched"},
	"transport/worker.go":     {"context.WithDeadline"},
}

// A listedPackage is what go list says of a package.
type listedPackage struct {
	ImportPath, Name, Dir, Export, ForTest string
	GoFiles                                []string
	Module                                 struct {
		Main bool
		Dir  string
	}
}

// listPackages returns all that its arguments link, by import path.
func listPackages(args ...string) (map[string]listedPackage, error) {
	out, err := goTool(append([]string{"list", "-deps", "-json=ImportPath,Name,Dir,Export,ForTest,GoFiles,Module"}, args...)...)
	packages := map[string]listedPackage{}
	for list := json.NewDecoder(strings.NewReader(out)); err == nil && list.More(); {
		var p listedPackage
		err = list.Decode(&p)
		packages[p.ImportPath] = p
	}
	return packages, err
}

// writeOverlay rewrites the packages of this module that the tests link, but for the scheduler's own.
func writeOverlay(dir string, race bool) (string, error) {
	linked, err := listPackages("-test", "-export", fmt.Sprint("-race=", race), ".")
	if err != nil {
		return "", err
	}
	own, err := listPackages("./sched")
	if err != nil {
		return "", err
	}
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(linked[path].Export) })
	replace := map[string]string{}
	var refused []string
	for path, p := range linked {
		if _, ok := own[path]; ok || !p.Module.Main || p.ForTest != "" || p.Name == "main" {
			continue
		}
		sources, err := p.sources()
		if err != nil {
			return "", err
		}
		rewritten, refusals, err := sched.Rewrite(sources, imports)
		if err != nil {
			return "", err
		}
		for _, r := range refusals {
			if !slices.Contains(neverRun[r.At.Filename], r.Name) {
				refused = append(refused, r.String())
			}
		}
		for name, text := range rewritten {
			copied := filepath.Join(dir, fmt.Sprint(len(replace), ".go"))
			replace[filepath.Join(p.Module.Dir, name)] = copied
			if err := os.WriteFile(copied, []byte(text), 0o600); err != nil {
				return "", err
			}
		}
	}
	if slices.Sort(refused); len(refused) > 0 {
		return "", fmt.Errorf("%s\nIf the campaign never runs such a line, add it to neverRun in internal/campaign/overlay_test.go", strings.Join(refused, "\n"))
	}
	overlay := filepath.Join(dir, "overlay.json")
	text, err := json.Marshal(struct{ Replace map[string]string }{replace})
	return overlay, errors.Join(err, os.WriteFile(overlay, text, 0o600))
}

// sources returns the text of p's files, by their paths within the module.
func (p listedPackage) sources() (map[string]string, error) {
	sources := map[string]string{}
	for _, name := range p.GoFiles {
		path := filepath.Join(p.Dir, name)
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		sources[filepath.ToSlash(path[len(p.Module.Dir)+1:])] = string(text)
	}
	return sources, nil
}
