package origin

import (
	"context"
	"net/http"
	"reflect"
	"runtime"
	"strings"
)

// PlainContext reports whether ctx holds nothing that a router could use again.
func PlainContext(ctx context.Context) bool {
	routes, known := inspect(ctx)
	return known && !routes.IsValid()
}

// ForkContext returns a context like ctx that stays valid after its request, if it can make one.
func ForkContext(ctx context.Context) (context.Context, bool) {
	routes, known := inspect(ctx)
	if !known || !routes.IsValid() {
		return ctx, known
	}
	clone := routes.MethodByName("Clone") // which older versions of chi lack
	if !clone.IsValid() || clone.Type().NumIn() != 0 || clone.Type().NumOut() != 1 {
		return ctx, false
	}
	return &forkedContext{ctx, clone.Call(nil)[0].Interface()}, true
}

// A forkedContext has its own copy of a chiContext.
type forkedContext struct {
	context.Context
	routes any
}

func (c *forkedContext) Value(key any) any {
	value := c.Context.Value(key)
	if _, ok := value.(chiContext); ok {
		return c.routes
	}
	return value
}

// inspect reports whether every value in ctx is a chiContext, which it returns, or
// is known to outlast a request. A context cannot list its values, so this looks
// inside the standard ones.
func inspect(ctx context.Context) (routes reflect.Value, known bool) {
	for v := reflect.ValueOf(ctx); ; {
		if v = reflect.Indirect(v); v.Kind() != reflect.Struct || v.Type().PkgPath() != "context" {
			return routes, false
		}
		parent := v.FieldByName("Context")
		switch v.Type().Name() {
		case "backgroundCtx", "todoCtx":
			return routes, true
		case "cancelCtx", "timerCtx":
		case "valueCtx":
			key, value := v.FieldByName("key"), v.FieldByName("val")
			if key.Kind() != reflect.Interface || value.Kind() != reflect.Interface {
				return routes, false
			}
			switch value = value.Elem(); {
			case value.Kind() == reflect.Pointer && value.Type().Implements(reflect.TypeFor[chiContext]()) && !routes.IsValid():
				routes = reflect.NewAt(value.Type().Elem(), value.UnsafePointer()) // as a value whose methods may be called
			case value.Kind() != reflect.String && !lastingKey(key.Elem()):
				return routes, false
			}
		default:
			return routes, false
		}
		if parent.Kind() != reflect.Interface {
			return routes, false
		}
		v = parent.Elem()
	}
}

// lastingKey reports whether a key is that of a server, or of chi's middleware, whose values are not recycled.
func lastingKey(key reflect.Value) bool {
	if key = reflect.Indirect(key); !key.IsValid() {
		return false
	}
	path := key.Type().PkgPath()
	return path == "net/http" || path == "github.com/go-chi/chi/v5/middleware" || strings.HasPrefix(path, "github.com/quic-go/quic-go")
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
