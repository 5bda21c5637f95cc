package setting

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"reflect"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	maxDepth  = 32
	maxValues = 500_000 // with aliases followed, which can multiply a small file
)

// Lines tells where in a file each key was, such as "sites[2].hosts".
type Lines map[string]int

// Of returns the line of a key, or else of the nearest key above it, or 0.
func (l Lines) Of(key string) int {
	for l[key] == 0 && key != "" {
		key = key[:max(strings.LastIndexAny(key, ".["), 0)]
	}
	return l[key]
}

// A LineError is a mistake at one line of a file.
type LineError struct {
	Line int
	Err  error
}

func (e LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }
func (e LineError) Unwrap() error { return e.Err }

type decoder struct {
	dir    string
	root   reflect.Type
	lines  Lines
	values int
}

// Decode reads YAML into the struct that config points to. Relative paths in it start from dir.
func Decode(text []byte, dir string, config any) (Lines, error) {
	var doc, extra yaml.Node
	in := yaml.NewDecoder(bytes.NewReader(text))
	switch err := in.Decode(&doc); {
	case errors.Is(err, io.EOF):
		return Lines{}, nil
	case err != nil:
		return nil, syntaxError(err)
	}
	switch err := in.Decode(&extra); {
	case err == nil && extra.Content[0].Tag != "!!null":
		return nil, LineError{extra.Line, Errorf("a second document; want one")}
	case err != nil && !errors.Is(err, io.EOF):
		return nil, syntaxError(err)
	}
	v := reflect.ValueOf(config).Elem()
	d := &decoder{dir: dir, root: v.Type(), lines: Lines{}}
	return d.lines, d.decode(doc.Content[0], v, "", 0)
}

func syntaxError(err error) error {
	text, line := strings.TrimPrefix(err.Error(), "yaml: "), 1
	if n, _ := fmt.Sscanf(text, "line %d:", &line); n == 1 {
		_, text, _ = strings.Cut(text, ": ")
	}
	if strings.Contains(text, "alphabetic or numeric character") || strings.Contains(text, "unknown anchor") {
		text += "; a value that starts with * needs quotes"
	}
	if strings.Contains(text, "cannot start any token") {
		text += "; indent with spaces, not tabs"
	}
	return LineError{line, Errorf("not YAML: %s", text)}
}

func failAt(n *yaml.Node, key, format string, args ...any) error {
	if key != "" {
		format, args = "`%s`: "+format, append([]any{key}, args...)
	}
	return LineError{n.Line, Errorf(format, args...)}
}

// follow resolves an alias, and keeps the work within bounds.
func (d *decoder) follow(n *yaml.Node, key string, depth int) (*yaml.Node, error) {
	switch d.values++; {
	case depth > maxDepth:
		return nil, failAt(n, key, "nested over %d deep", maxDepth)
	case d.values > maxValues:
		return nil, failAt(n, key, "the file has over %d values", maxValues)
	case n.Kind == yaml.AliasNode:
		return n.Alias, nil
	}
	return n, nil
}

func (d *decoder) decode(n *yaml.Node, v reflect.Value, key string, depth int) error {
	n, err := d.follow(n, key, depth)
	switch {
	case err != nil:
		return err
	case n.Tag == "!!null":
		// A forgotten value must not pass for the default, which may be every path or no token.
		if n.Value == "" && v.Kind() != reflect.Slice && v.Kind() != reflect.Map && !isSection(v.Type()) {
			return failAt(n, key, "the value is empty")
		}
		v.SetZero()
		return nil
	case v.Kind() == reflect.Slice:
		return d.decodeList(n, v, key, depth)
	case v.Kind() == reflect.Map || isSection(v.Type()):
		v.SetZero()
		return d.decodeKeys(n, v, key, depth)
	case n.Kind != yaml.ScalarNode:
		return failAt(n, key, "want one value, not a list or keys")
	}
	if err := setScalar(v, n.Value); err != nil {
		return failAt(n, key, "%w", err)
	}
	return nil
}

// decodeList takes a lone value for a list of one.
func (d *decoder) decodeList(n *yaml.Node, v reflect.Value, key string, depth int) error {
	items := n.Content
	if n.Kind == yaml.ScalarNode && !isSection(v.Type().Elem()) {
		items = []*yaml.Node{n}
	} else if n.Kind != yaml.SequenceNode {
		return failAt(n, key, `want a list, with "- " before each item`)
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		itemKey := fmt.Sprintf("%s[%d]", key, i)
		if d.lines[itemKey] = item.Line; item.Tag == "!!null" {
			return failAt(item, itemKey, "the item is empty")
		}
		if err := d.decode(item, v.Index(i), itemKey, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) decodeKeys(n *yaml.Node, v reflect.Value, key string, depth int) error {
	if n.Kind != yaml.MappingNode {
		if v.Kind() == reflect.Map {
			return failAt(n, key, "want names with their values")
		}
		return failAt(n, key, "want keys, such as %q", fieldsOf(v.Type())[0].name+": ...")
	}
	// Merged keys come first, so that the mapping's own replace them.
	for i := 0; i < len(n.Content); i += 2 {
		if n.Content[i].Tag == "!!merge" {
			if err := d.merge(n.Content[i+1], v, key, depth+1); err != nil {
				return err
			}
		}
	}
	seen := map[string]int{}
	for i := 0; i < len(n.Content); i += 2 {
		name, value := n.Content[i], n.Content[i+1]
		if first, ok := seen[name.Value]; ok {
			return failAt(name, join(key, name.Value), "the key is already at line %d", first)
		}
		if seen[name.Value] = name.Line; name.Tag == "!!merge" {
			continue
		}
		d.lines[join(key, name.Value)] = name.Line
		if err := d.decodeEntry(name, value, v, key, depth+1); err != nil {
			return err
		}
	}
	return nil
}

// merge applies "<<: *anchor", or a list of anchors in which the first counts most.
func (d *decoder) merge(n *yaml.Node, v reflect.Value, key string, depth int) error {
	n, err := d.follow(n, key, depth)
	if err != nil {
		return err
	}
	if n.Kind != yaml.SequenceNode {
		return d.decodeKeys(n, v, key, depth)
	}
	for i := len(n.Content) - 1; i >= 0 && err == nil; i-- {
		err = d.merge(n.Content[i], v, key, depth+1)
	}
	return err
}

func (d *decoder) decodeEntry(name, value *yaml.Node, v reflect.Value, parent string, depth int) error {
	key := join(parent, name.Value)
	if v.Kind() == reflect.Map {
		// By way of a pointer, zero is allowed: an entry that is there has no default.
		item := reflect.New(reflect.PointerTo(v.Type().Elem())).Elem()
		if err := d.decode(value, item, key, depth); err != nil {
			return err
		} else if item.IsNil() {
			return failAt(name, key, "the value is empty")
		}
		if v.IsNil() {
			v.Set(reflect.MakeMap(v.Type()))
		}
		v.SetMapIndex(reflect.ValueOf(name.Value), item.Elem())
		return nil
	}
	f, ok := find(fieldsOf(v.Type()), name.Value)
	if !ok {
		return LineError{name.Line, Errorf("unknown key %.80q; %s", key, suggest(name.Value, v.Type(), d.root))}
	}
	v = v.FieldByIndex(f.index)
	err := d.decode(value, v, key, depth)
	if path := v.String(); f.isPath && path != "" && path != "-" && !filepath.IsAbs(path) {
		v.SetString(filepath.Join(d.dir, path))
	}
	return err
}
