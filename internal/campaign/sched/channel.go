package sched

import (
	"iter"
	"reflect"
)

// A Case is one communication of a [Select].
type Case interface {
	try() bool
	reflected() reflect.SelectCase
	received(v reflect.Value)
}

// Select is the select statement. It returns the index of the case that went
// ahead, or -1 for the default. The seed chooses among those that are ready.
func Select(hasDefault bool, cases ...Case) int {
	s := active
	for {
		first := s.rng.IntN(max(len(cases), 1))
		for i := range cases {
			if i = (first + i) % len(cases); cases[i].try() {
				return i
			}
		}
		if hasDefault {
			return -1
		}
		all := make([]reflect.SelectCase, len(cases))
		for i, c := range cases {
			all[i] = c.reflected()
		}
		t := s.leave()
		i, v, ok := reflect.Select(all)
		s.rejoin(t)
		if ok || all[i].Dir == reflect.SelectSend {
			cases[i].received(v)
			return i
		}
		// A channel was closed. A context closes its children's in map order, so choose again.
	}
}

// A Receiver is a case that receives, and then holds the result.
type Receiver[T any] struct {
	c     <-chan T
	Value T
	OK    bool
}

// From returns the case <-c.
func From[T any](c <-chan T) *Receiver[T] { return &Receiver[T]{c: c} }

func (r *Receiver[T]) try() bool {
	select {
	case r.Value, r.OK = <-r.c:
		return true
	default:
		return false
	}
}

func (r *Receiver[T]) reflected() reflect.SelectCase {
	return reflect.SelectCase{Dir: reflect.SelectRecv, Chan: reflect.ValueOf(r.c)}
}

func (r *Receiver[T]) received(v reflect.Value) {
	reflect.ValueOf(&r.Value).Elem().Set(v)
	r.OK = true
}

// Receive is <-c.
func Receive[T any](c <-chan T) T {
	v, _ := ReceiveOK(c)
	return v
}

// ReceiveOK is <-c with two results.
func ReceiveOK[T any](c <-chan T) (T, bool) {
	r := From(c)
	Select(false, r)
	return r.Value, r.OK
}

// Range is range c.
func Range[T any](c <-chan T) iter.Seq[T] {
	return func(yield func(T) bool) {
		for {
			if v, ok := ReceiveOK(c); !ok || !yield(v) {
				return
			}
		}
	}
}

// A Sender is a case that sends.
type Sender[T any] struct {
	c     chan<- T
	value T
}

// To begins the case c <- v. The value comes apart, so that it need only be assignable to T.
func To[T any](c chan<- T) *Sender[T] { return &Sender[T]{c: c} }

// Of completes the case.
func (s *Sender[T]) Of(v T) Case {
	s.value = v
	return s
}

func (s *Sender[T]) try() bool {
	select {
	case s.c <- s.value:
		return true
	default:
		return false
	}
}

func (s *Sender[T]) reflected() reflect.SelectCase {
	return reflect.SelectCase{Dir: reflect.SelectSend, Chan: reflect.ValueOf(s.c), Send: reflect.ValueOf(&s.value).Elem()}
}

func (s *Sender[T]) received(reflect.Value) {}
