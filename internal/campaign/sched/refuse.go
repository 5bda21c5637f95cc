package sched

import (
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"slices"
	"strings"
)

// unschedulable lists what waits, or starts a goroutine, where the scheduler cannot see it.
// A name that ends in a slash covers the packages below it.
var unschedulable = []struct {
	names   []string
	instead string
}{
	{[]string{"time.Sleep", "time.After", "time.AfterFunc", "time.NewTimer", "time.NewTicker", "time.Tick"}, "Config.Clock.AfterFunc"},
	{[]string{"context.WithTimeout", "context.WithTimeoutCause", "context.WithDeadline", "context.WithDeadlineCause", "net/http.TimeoutHandler"},
		"context.WithCancelCause and Config.Clock.AfterFunc"},
	{[]string{"sync.Cond", "sync.NewCond", "runtime.Gosched"}, "a channel"},
	{[]string{"sync.RWMutex.RLocker", "sync.RWMutex.TryRLock"}, "RLock"},
	{[]string{"reflect.Select", "reflect.Value.Send", "reflect.Value.Recv"}, "a select statement"},
	{[]string{"runtime.SetFinalizer", "runtime.AddCleanup"}, "Close"},
	{[]string{"net.Pipe"}, "io.Pipe"},
	{[]string{"golang.org/x/sync/"}, "sync.WaitGroup and channels"},
	{[]string{"golang.org/x/time/rate.Limiter.Wait", "golang.org/x/time/rate.Limiter.WaitN"}, "ReserveN and Config.Clock.AfterFunc"},
}

// A Refusal is a use of something that [Rewrite] cannot schedule.
type Refusal struct {
	At            token.Position
	Name, Instead string
}

func (r Refusal) String() string {
	return fmt.Sprintf("%s:%d: the fault campaign cannot schedule %s; use %s", r.At.Filename, r.At.Line, r.Name, r.Instead)
}

func refusals(file *ast.File, positions *token.FileSet, info *types.Info) (found []Refusal) {
	for n := range ast.Preorder(file) {
		id, ok := n.(*ast.Ident)
		if !ok {
			continue
		}
		name := fullName(info.Uses[id])
		covers := func(listed string) bool {
			return listed == name || strings.HasSuffix(listed, "/") && strings.HasPrefix(name, listed)
		}
		for _, kind := range unschedulable {
			if slices.ContainsFunc(kind.names, covers) {
				found = append(found, Refusal{positions.Position(id.Pos()), name, kind.instead})
			}
		}
	}
	return found
}

// fullName returns "path.Name" for what a package declares, "path.Type.Name" for a method, and otherwise "".
func fullName(obj types.Object) string {
	if f, ok := obj.(*types.Func); ok {
		return strings.NewReplacer("(", "", "*", "", ")", "").Replace(f.FullName())
	}
	if obj == nil || obj.Pkg() == nil || obj.Parent() != obj.Pkg().Scope() {
		return ""
	}
	return obj.Pkg().Path() + "." + obj.Name()
}
