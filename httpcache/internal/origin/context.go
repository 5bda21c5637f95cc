package origin

import (
	"context"
	"net/http"
	"reflect"
	"runtime"
	"strings"
)

// PlainContext reports whether ctx holds no values but those of the HTTP server,
// and so nothing that a router could use again. A context cannot list its values,
// so this looks inside the standard ones. Whatever it does not know is not plain.
func PlainContext(ctx context.Context) bool {
	for v := reflect.ValueOf(ctx); ; {
		if v = reflect.Indirect(v); v.Kind() != reflect.Struct || v.Type().PkgPath() != "context" {
			return false
		}
		parent := v.FieldByName("Context")
		switch v.Type().Name() {
		case "backgroundCtx", "todoCtx":
			return true
		case "cancelCtx", "timerCtx":
		case "valueCtx":
			if !serverKey(v.FieldByName("key")) {
				return false
			}
		default:
			return false
		}
		if parent.Kind() != reflect.Interface {
			return false
		}
		v = parent.Elem()
	}
}

func serverKey(key reflect.Value) bool {
	if key.Kind() != reflect.Interface {
		return false
	}
	if key = reflect.Indirect(key.Elem()); !key.IsValid() {
		return false
	}
	path := key.Type().PkgPath()
	return path == "net/http" || strings.HasPrefix(path, "github.com/quic-go/quic-go")
}

// A handlerContext is the context of a captured handler. What the handler looks up
// in it shows two things that no ResponseWriter can.
type handlerContext struct {
	context.Context
	w *capture
}

func (c *handlerContext) Value(key any) any {
	value := c.Context.Value(key)
	if routes, ok := value.(chiContext); ok {
		c.w.visit.noteRoutes(routes)
	}
	if key != http.ServerContextKey {
		return value
	}
	// A ReverseProxy whose copy has failed asks for the server, and panics if there
	// is one. Middleware such as gin's Recovery then swallows the panic without a trace.
	if calledBy("net/http/httputil.shouldPanicOnCopyError") {
		c.w.cut.Store(true)
	}
	if value == nil {
		return &http.Server{}
	}
	return value
}

func calledBy(function string) bool {
	var callers [16]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers[:])])
	for {
		frame, more := frames.Next()
		if frame.Function == function || !more {
			return frame.Function == function
		}
	}
}

// A chiContext is how far chi has got in routing a request. A mounted router
// leaves the rest of the path there, so a second call of the same handler would
// be routed by that rest, to another resource.
type chiContext interface {
	RoutePattern() string
	URLParam(key string) string
}

// A routeState is a chiContext, and a copy from before the handler's first call.
type routeState struct{ current, before reflect.Value }

func (v *Visit) noteRoutes(routes chiContext) {
	current := reflect.Indirect(reflect.ValueOf(routes))
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.bound && !v.routes.current.IsValid() && current.CanSet() {
		v.routes = routeState{current, reflect.New(current.Type()).Elem()}
		v.routes.before.Set(current)
	}
}

func (v *Visit) rewindRoutes() {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.routes.current.IsValid() {
		v.routes.current.Set(v.routes.before)
	}
}
