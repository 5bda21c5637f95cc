package setting

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// A field is one key of a struct.
type field struct {
	name   string
	index  []int
	isPath bool
}

// knownFields spares a file of many rules the parsing of their tags.
var knownFields sync.Map

func fieldsOf(t reflect.Type) (fields []field) {
	if known, ok := knownFields.Load(t); ok {
		return known.([]field)
	}
	defer func() { knownFields.Store(t, fields) }()
	for f := range t.Fields() {
		switch name, option, _ := strings.Cut(f.Tag.Get("key"), ","); {
		case option == "inline":
			for _, inner := range fieldsOf(f.Type) {
				inner.index = slices.Concat(f.Index, inner.index)
				fields = append(fields, inner)
			}
		case name != "":
			fields = append(fields, field{name, f.Index, option == "path"})
		}
	}
	return fields
}

func find(fields []field, name string) (field, bool) {
	if i := slices.IndexFunc(fields, func(f field) bool { return f.name == name }); i >= 0 {
		return fields[i], true
	}
	return field{}, false
}

// isSection reports whether a type has keys of its own.
func isSection(t reflect.Type) bool { return t.Kind() == reflect.Struct && t != networkType }

func join(parent, name string) string { return strings.TrimPrefix(parent+"."+name, ".") }

// Set gives a key of the struct that config points to, such as "disk.dir", the value
// in text. A list has commas between its items.
func Set(config any, key, text string) error {
	v := reflect.ValueOf(config).Elem()
	for name := range strings.SplitSeq(key, ".") {
		if !isSection(v.Type()) {
			return Errorf("`%s` is not a key", key)
		}
		f, ok := find(fieldsOf(v.Type()), name)
		if !ok {
			return Errorf("`%s` is not a key", key)
		}
		v = v.FieldByIndex(f.index)
	}
	if err := setText(v, text); err != nil {
		return Errorf("`%s`: %w", key, err)
	}
	return nil
}

func setText(v reflect.Value, text string) error {
	if v.Kind() != reflect.Slice {
		return setScalar(v, text)
	}
	list := reflect.Zero(v.Type())
	for item := range strings.SplitSeq(text, ",") {
		if item = strings.TrimSpace(item); item != "" {
			list = reflect.Append(list, reflect.Zero(v.Type().Elem()))
			if err := setScalar(list.Index(list.Len()-1), item); err != nil {
				return err
			}
		}
	}
	v.Set(list)
	return nil
}

// Needs refuses any key of section that is set, since it would do nothing without what.
func Needs(key string, section any, what string) error {
	v := reflect.ValueOf(section)
	for _, f := range fieldsOf(v.Type()) {
		if !same(v.FieldByIndex(f.index), reflect.Zero(v.Type()).FieldByIndex(f.index)) {
			return Errorf("`%s` needs %s", join(key, f.name), what)
		}
	}
	return nil
}

// Changed lists the keys whose values differ between two structs of one type.
func Changed[T any](a, b T) []string { return changed("", reflect.ValueOf(a), reflect.ValueOf(b)) }

func changed(key string, a, b reflect.Value) (keys []string) {
	if !isSection(a.Type()) {
		if same(a, b) {
			return nil
		}
		return []string{key}
	}
	for _, f := range fieldsOf(a.Type()) {
		keys = append(keys, changed(join(key, f.name), a.FieldByIndex(f.index), b.FieldByIndex(f.index))...)
	}
	return keys
}

func same(a, b reflect.Value) bool {
	return a.Kind() == reflect.Slice && a.Len()+b.Len() == 0 || reflect.DeepEqual(a.Interface(), b.Interface())
}

// Keys lists every key of T that holds a value, such as "disk.dir" and "sites[].hosts".
func Keys[T any]() []string { return keysOf("", reflect.TypeFor[T]()) }

func keysOf(key string, t reflect.Type) (keys []string) {
	if t.Kind() == reflect.Slice && isSection(t.Elem()) {
		key, t = fmt.Sprint(key, "[]"), t.Elem()
	}
	if !isSection(t) {
		return []string{key}
	}
	for _, f := range fieldsOf(t) {
		keys = append(keys, keysOf(join(key, f.name), t.FieldByIndex(f.index).Type)...)
	}
	return keys
}
