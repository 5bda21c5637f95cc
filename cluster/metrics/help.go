package metrics

import (
	"cmp"
	_ "embed"
	"fmt"
	"reflect"
	"strings"
)

// helpTexts is a file and not tags on the fields, since a released field's tag cannot change.
//
//go:embed help.txt
var helpTexts string

// helpOf says what a field of a struct means.
func helpOf(t reflect.Type, f reflect.StructField) string {
	_, section, _ := strings.Cut(helpTexts, "\n["+t.String()+"]")
	section, _, _ = strings.Cut(section, "\n[")
	_, text, _ := strings.Cut(section, "\n"+f.Name+": ")
	text, _, _ = strings.Cut(text, "\n")
	return cmp.Or(f.Tag.Get("help"), strings.TrimSpace(text), fmt.Sprintf("See %v.%s.", t, f.Name))
}
