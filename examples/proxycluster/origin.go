package main

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// An object's body follows from its number, so the origin stores nothing and
// the client can check every byte.
type object struct{ id, size int64 }

const objectPath = "/objects/%d/%d"

func (o object) path() string { return fmt.Sprintf(objectPath, o.id, o.size) }

func (o object) body() *io.SectionReader { return io.NewSectionReader(o, 0, o.size) }

// ReadAt gives each eight bytes a value that differs by object and by position.
func (o object) ReadAt(p []byte, off int64) (int, error) {
	var word [8]byte
	for n := 0; n < len(p); {
		at := off + int64(n)
		x := (uint64(o.id)<<37 ^ uint64(at/8) + 1) * 0x9e3779b97f4a7c15
		binary.LittleEndian.PutUint64(word[:], x^x>>32)
		n += copy(p[n:], word[at%8:])
	}
	return len(p), nil
}

// An origin serves objects, and counts what it is asked for.
type origin struct{ requests, bytes atomic.Int64 }

func (s *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var o object
	if _, err := fmt.Sscanf(r.URL.Path, objectPath, &o.id, &o.size); err != nil {
		http.NotFound(w, r)
		return
	}
	s.requests.Add(1)
	w.Header().Set("Cache-Control", "max-age=86400")
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Etag", fmt.Sprintf(`"%d"`, o.id))
	http.ServeContent(countingWriter{w, &s.bytes}, r, "", time.Time{}, o.body())
}

type countingWriter struct {
	http.ResponseWriter
	bytes *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.bytes.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}
