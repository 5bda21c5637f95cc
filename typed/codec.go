package typed

import (
	"bytes"
	"encoding"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/zeebo/xxh3"
)

// A Codec turns values into bytes and back. It is used by many goroutines at once.
type Codec[V any] interface {
	// Append adds the bytes of v to dst.
	Append(dst []byte, v V) ([]byte, error)

	// Decode returns the value of data, which it may keep but must not change.
	// After an error the key is loaded again.
	Decode(data []byte) (V, error)
}

func defaultCodec[V any]() (Codec[V], error) {
	if codec, ok := any(bytesCodec{}).(Codec[V]); ok {
		return codec, nil
	}
	if codec, ok := any(stringCodec{}).(Codec[V]); ok {
		return codec, nil
	}
	t := reflect.TypeFor[V]()
	if keepsNothing(t) {
		return nil, fmt.Errorf("JSON would keep nothing of a %v; want exported fields, or a Codec", t)
	}
	return jsonCodec[V]{binary.BigEndian.AppendUint64([]byte{jsonMark}, xxh3.Hash(appendShape(nil, t, nil)))}, nil
}

// The default codecs begin with a mark, so that none takes another's bytes for a value.
const (
	rawMark  = 's'
	jsonMark = 'j'
)

var errOtherType = errors.New("the value was stored from another type")

type bytesCodec struct{}

func (bytesCodec) Append(dst, v []byte) ([]byte, error) { return appendRaw(dst, v), nil }

func (bytesCodec) Decode(data []byte) ([]byte, error) {
	if len(data) == 0 || data[0] != rawMark {
		return nil, errOtherType
	}
	return slices.Clip(data[1:]), nil
}

type stringCodec struct{}

func (stringCodec) Append(dst []byte, v string) ([]byte, error) { return appendRaw(dst, v), nil }

func (stringCodec) Decode(data []byte) (string, error) {
	raw, err := bytesCodec{}.Decode(data)
	return string(raw), err
}

func appendRaw[T string | []byte](dst []byte, v T) []byte {
	return append(append(slices.Grow(dst, 1+len(v)), rawMark), v...)
}

// A jsonCodec puts a hash of the type's shape before the JSON. JSON alone would
// read a value of an earlier type without complaint, and leave the new fields empty.
type jsonCodec[V any] struct{ shape []byte }

func (c jsonCodec[V]) Append(dst []byte, v V) ([]byte, error) {
	text, err := json.Marshal(&v) // a pointer has all the methods
	return slices.Concat(dst, c.shape, text), err
}

func (c jsonCodec[V]) Decode(data []byte) (v V, err error) {
	text, ok := bytes.CutPrefix(data, c.shape)
	if !ok {
		return v, errOtherType
	}
	err = json.Unmarshal(text, &v)
	return v, err
}

func encodesItself(t reflect.Type) bool {
	p := reflect.PointerTo(t)
	return p.Implements(reflect.TypeFor[json.Marshaler]()) || p.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

func isEncoded(f reflect.StructField) bool {
	return (f.IsExported() || f.Anonymous) && f.Tag.Get("json") != "-"
}

// keepsNothing reports whether t has content of which JSON can see none.
func keepsNothing(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if encodesItself(t) {
		return false
	}
	if t.Kind() == reflect.Struct {
		return t.NumField() > 0 && !slices.ContainsFunc(slices.Collect(t.Fields()), isEncoded)
	}
	return t.Kind() == reflect.Func || t.Kind() == reflect.Chan
}

// appendShape describes what JSON sees of t. The names of types and the order of fields are no part of that.
func appendShape(b []byte, t reflect.Type, within []reflect.Type) []byte {
	if slices.Contains(within, t) {
		return append(b, "cycle"...)
	}
	if encodesItself(t) {
		return append(b, "own"...)
	}
	within = append(within, t)
	switch t.Kind() {
	case reflect.Pointer:
		return appendShape(b, t.Elem(), within)
	case reflect.Slice, reflect.Array, reflect.Map:
		return appendShape(append(b, t.Kind().String()+" "...), t.Elem(), within)
	case reflect.Struct:
		var fields []string
		for f := range t.Fields() {
			if isEncoded(f) {
				fields = append(fields, fmt.Sprintf("%s %q %s", f.Name, f.Tag.Get("json"), appendShape(nil, f.Type, within)))
			}
		}
		slices.Sort(fields)
		return fmt.Append(b, fields)
	default:
		return append(b, t.Kind().String()...)
	}
}
