package coopcache_test

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var updateAPI = flag.Bool("update", false, "add new exported names to "+apiFile)

// apiFile lists what programs may rely on, so no line of it ever changes or goes.
const apiFile = "testdata/api.txt"

func TestAPIOnlyGrows(t *testing.T) {
	promised := strings.FieldsFunc(read(t, apiFile), func(r rune) bool { return r == '\n' || r == '\r' })
	present := exportedAPI(t)
	for _, line := range promised {
		if !slices.Contains(present, line) {
			t.Errorf("removed or changed: %s", line)
		}
	}
	if *updateAPI && !t.Failed() {
		if err := os.WriteFile(apiFile, []byte(strings.Join(present, "\n")+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		return
	}
	for _, line := range present {
		if !slices.Contains(promised, line) {
			t.Errorf("new, so run go test -run API -update if it is to stay for good: %s", line)
		}
	}
}

func TestEveryPublicPackageHasADocAndACheckedExample(t *testing.T) {
	for pkg := range goList(t, ".Name") {
		if isProgram(pkg) || isPrivate(pkg) {
			continue
		}
		for pattern, want := range map[string]string{"doc.go": "// Package ", "*_test.go": "// Output:"} {
			files, _ := filepath.Glob(filepath.Join(pkg, pattern)) // fails only for a bad pattern
			if !slices.ContainsFunc(files, func(file string) bool { return strings.Contains(read(t, file), want) }) {
				t.Errorf("%s has no %s with %q", pkg, pattern, want)
			}
		}
	}
}

// exportedAPI returns a sorted line for each exported name, field and method.
func exportedAPI(t *testing.T) (lines []string) {
	archives := goList(t, ".Export", "-export", "-deps")
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(archives[relative(path)][0])
	})
	for _, name := range slices.Sorted(maps.Keys(goList(t, ".Name"))) {
		if isProgram(name) || isPrivate(name) {
			continue
		}
		pkg, err := compiled.Import(strings.TrimSuffix(module+"/"+name, "/."))
		if err != nil {
			t.Fatal(err)
		}
		for _, id := range pkg.Scope().Names() {
			for _, line := range describe(pkg.Scope().Lookup(id)) {
				lines = append(lines, pkg.Name()+"."+line)
			}
		}
	}
	slices.Sort(lines)
	return lines
}

func describe(obj types.Object) []string {
	if !obj.Exported() {
		return nil
	}
	switch obj := obj.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("%s const %s = %s", obj.Name(), spell(obj.Type()), obj.Val())}
	case *types.TypeName:
		return describeType(obj.Type().(*types.Named))
	}
	return []string{obj.Name() + " " + spell(obj.Type())}
}

func describeType(named *types.Named) (lines []string) {
	name := named.Obj().Name()
	switch u := named.Underlying().(type) {
	case *types.Struct:
		lines = append(lines, name+" struct")
		for i := range u.NumFields() {
			if f := u.Field(i); f.Exported() { // a tag names a JSON field and a metric
				lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s.%s %s %s", name, f.Name(), spell(f.Type()), u.Tag(i))))
			}
		}
	case *types.Interface: // one line, since a new method breaks every implementation
		var methods []string
		for m := range u.Methods() {
			if m.Exported() {
				methods = append(methods, m.Name()+" "+spell(m.Type()))
			}
		}
		lines = append(lines, name+" interface{"+strings.Join(methods, "; ")+"}")
	default:
		lines = append(lines, name+" type "+spell(u))
	}
	for m := range named.Methods() {
		if m.Exported() {
			lines = append(lines, name+"."+m.Name()+" "+spell(m.Type()))
		}
	}
	return lines
}

// spell leaves out the names of a function's parameters, which may change.
func spell(t types.Type) string {
	if sig, ok := t.(*types.Signature); ok {
		t = types.NewSignatureType(nil, nil, nil, unnamed(sig.Params()), unnamed(sig.Results()), sig.Variadic())
	}
	return types.TypeString(t, (*types.Package).Name)
}

func unnamed(tuple *types.Tuple) *types.Tuple {
	var vars []*types.Var
	for v := range tuple.Variables() {
		vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
	}
	return types.NewTuple(vars...)
}
