package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"
)

// docs/formats.md describes the wire format.
const (
	frameVersion = 1
	headerSize   = 24
	helloMagic   = "coopcache"
)

type frameKind uint8

const (
	kindHello frameKind = iota + 1
	kindRequest
	kindReply
	kindError   // with ID 0, why the connection is closing
	kindRefusal // with ID 0, of every request that has had no answer
	kindPing
	kindPong
)

var errBadFrame = errors.New("bad frame")

type frame struct {
	kind    frameKind
	service Service
	millis  uint32 // a request's timeout
	id      uint64
	Message
}

// A header is a frame whose head and body are yet to be read.
type header struct {
	frame
	headSize, bodySize int
}

func textFrame(kind frameKind, id uint64, text string) frame {
	return frame{kind: kind, id: id, Message: Message{Head: []byte(text)}}
}

// toMillis rounds up, so that a handler's context never ends before its caller's wait.
func toMillis(d time.Duration) uint32 {
	return uint32(min((d-1)/time.Millisecond+1, math.MaxUint32))
}

func (f *frame) size() int64 { return int64(headerSize + len(f.Head) + len(f.Body)) }

func (f *frame) appendHeader(b []byte) []byte {
	b = append(b, frameVersion, byte(f.kind), byte(f.service), 0)
	b = binary.BigEndian.AppendUint32(b, f.millis)
	b = binary.BigEndian.AppendUint64(b, f.id)
	b = binary.BigEndian.AppendUint32(b, uint32(len(f.Head)))
	return binary.BigEndian.AppendUint32(b, uint32(len(f.Body)))
}

func checkVersion(v byte) error {
	if v != frameVersion {
		return fmt.Errorf("%w: unknown version %d, want %d", errBadFrame, v, frameVersion)
	}
	return nil
}

// parseHeader decodes headerSize bytes whose version has been checked.
func parseHeader(b []byte) (header, error) {
	kind := frameKind(b[1])
	head, body := binary.BigEndian.Uint32(b[16:]), binary.BigEndian.Uint32(b[20:])
	var maxHead, maxBody uint32 = maxErrorSize, 0
	if kind == kindRequest || kind == kindReply {
		maxHead, maxBody = MaxHeadSize, MaxBodySize
	}
	switch {
	case kind < kindHello || kind > kindPong:
		return header{}, fmt.Errorf("%w: unknown kind %d, want %d to %d", errBadFrame, kind, kindHello, kindPong)
	case b[3] != 0:
		return header{}, fmt.Errorf("%w: unknown flags %#x, want 0", errBadFrame, b[3])
	case head > maxHead:
		return header{}, fmt.Errorf("%w: oversized head of %d bytes, the limit is %d", errBadFrame, head, maxHead)
	case body > maxBody:
		return header{}, fmt.Errorf("%w: oversized body of %d bytes, the limit is %d", errBadFrame, body, maxBody)
	}
	f := frame{kind: kind, service: Service(b[2]), millis: binary.BigEndian.Uint32(b[4:]), id: binary.BigEndian.Uint64(b[8:])}
	return header{frame: f, headSize: int(head), bodySize: int(body)}, nil
}

func misplaced(kind frameKind) error {
	return fmt.Errorf("%w: kind %d is out of place", errBadFrame, kind)
}
