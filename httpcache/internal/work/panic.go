package work

import (
	"errors"
	"fmt"
	"net/http"
	"runtime/debug"
)

// A PanicError carries a panic from a goroutine of the cache to that of the
// request, where the server or the caller expects it.
type PanicError struct{ value any }

func (e *PanicError) Error() string {
	return fmt.Sprintf("httpcache: the origin panicked: %v", e.value)
}

// Recovered logs a panic while its stack is still there, and returns it as a [PanicError].
func (p *Pool) Recovered(v any) error {
	if !aborts(v) {
		p.Logger.Error("httpcache: the origin panicked", "panic", v, "stack", string(debug.Stack()))
	}
	return &PanicError{v}
}

// Repanic goes on with the panic that err carries, if it carries one.
func Repanic(err error) {
	if p, ok := errors.AsType[*PanicError](err); ok {
		panic(p.value)
	}
}

// IsPanic reports whether err carries a panic.
func IsPanic(err error) bool {
	_, ok := errors.AsType[*PanicError](err)
	return ok
}

// IsCrash reports whether err carries a panic other than a proxy's word that its own origin failed.
func IsCrash(err error) bool {
	p, ok := errors.AsType[*PanicError](err)
	return ok && !aborts(p.value)
}

func aborts(v any) bool {
	err, _ := v.(error)
	return errors.Is(err, http.ErrAbortHandler)
}
