package sched

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"slices"
	"strings"
)

const (
	importPath = "github.com/coopcache/coopcache/internal/campaign/sched"
	vfsPath    = "github.com/coopcache/coopcache/internal/vfs"
)

// standIns maps the names that Rewrite replaces to this package's.
var standIns = map[string]string{
	"sync.Mutex": "Mutex", "sync.RWMutex": "Mutex", "sync.WaitGroup": "WaitGroup", "sync.Once": "Once",
	"sync.OnceFunc": "OnceFunc", "sync.OnceValue": "OnceValue", "sync.OnceValues": "OnceValues",
	"io.Pipe": "Pipe", "io.PipeReader": "PipeReader", "io.PipeWriter": "PipeWriter",
	"context.AfterFunc": "AfterFunc", vfsPath + ".OpenDir": "OpenDir",
}

// anyType names a type of each package in standIns, with which a file can go on using its import.
var anyType = map[string]string{"sync": "Once", "io": "Reader", "context": "Context", vfsPath: "Dir"}

// Rewrite takes the source of a package's files by their names. It returns them
// with their go statements, channel operations and standIns put under the
// scheduler, each line keeping its number. It also returns every construct that
// it cannot schedule, which it leaves as it was.
func Rewrite(sources map[string]string, imports types.Importer) (map[string]string, []Refusal, error) {
	positions, names := token.NewFileSet(), slices.Sorted(maps.Keys(sources))
	files := make([]*ast.File, len(names))
	for i, name := range names {
		var err error
		if files[i], err = parser.ParseFile(positions, name, sources[name], parser.SkipObjectResolution); err != nil {
			return nil, nil, err
		}
	}
	info := &types.Info{Types: map[ast.Expr]types.TypeAndValue{}, Uses: map[*ast.Ident]types.Object{}}
	if _, err := (&types.Config{Importer: imports}).Check("", positions, files, info); err != nil {
		return nil, nil, err
	}
	rewritten := map[string]string{}
	var refused []Refusal
	for i, name := range names {
		r := rewriter{source: sources[name], base: files[i].FileStart, info: info, imported: map[string]bool{}}
		rewritten[name] = r.file(files[i])
		refused = append(refused, refusals(files[i], positions, info)...)
	}
	return rewritten, refused, nil
}

type rewriter struct {
	source   string
	base     token.Pos
	info     *types.Info
	imported map[string]bool // a type from each import that has lost a use
}

func (r *rewriter) file(file *ast.File) string {
	rest := r.between(file, file.Name.End(), file.FileEnd)
	if rest == r.span(file.Name.End(), file.FileEnd) {
		return r.source
	}
	for _, name := range slices.Sorted(maps.Keys(r.imported)) {
		rest += "\nvar _ *" + name
	}
	return fmt.Sprintf("%s; import _sched %q%s\n", r.span(file.FileStart, file.Name.End()), importPath, rest)
}

func (r *rewriter) span(from, to token.Pos) string { return r.source[from-r.base : to-r.base] }

func (r *rewriter) text(n ast.Node) string { return r.between(n, n.Pos(), n.End()) }

// between returns the new text of a part of root.
func (r *rewriter) between(root ast.Node, from, to token.Pos) string {
	var b strings.Builder
	ast.Inspect(root, func(n ast.Node) bool {
		if n == nil || n.End() <= from {
			return false
		}
		text := r.replacement(n)
		if text != "" {
			b.WriteString(r.span(from, n.Pos()) + text)
			from = n.End()
		}
		return text == ""
	})
	return b.String() + r.span(from, to)
}

// replacement returns the new text of n, or "" if only its children can change.
func (r *rewriter) replacement(n ast.Node) string {
	switch n := n.(type) {
	case *ast.SelectorExpr:
		if used := r.info.Uses[n.Sel]; standIns[fullName(used)] != "" {
			r.imported[r.text(n.X)+"."+anyType[used.Pkg().Path()]] = true
			return "_sched." + standIns[fullName(used)]
		}
	case *ast.RangeStmt:
		if _, ok := r.info.TypeOf(n.X).Underlying().(*types.Chan); ok {
			return r.span(n.Pos(), n.Range) + "range _sched.Range(" + r.text(n.X) + ") " + r.text(n.Body)
		}
	case *ast.ValueSpec:
		if len(n.Names) == 2 && len(n.Values) == 1 && receivedFrom(n.Values[0]) != nil {
			return r.span(n.Pos(), n.Values[0].Pos()) + "_sched.ReceiveOK(" + r.text(receivedFrom(n.Values[0])) + ")"
		}
	case *ast.GoStmt:
		return r.goStatement(n.Call)
	case *ast.SelectStmt:
		return r.selectStatement(n)
	case *ast.SendStmt:
		return "_sched.Select(false, " + r.sendCase(n) + ")"
	case *ast.AssignStmt:
		if c := receivedFrom(n.Rhs[0]); c != nil && len(n.Lhs) == 2 && len(n.Rhs) == 1 {
			return r.span(n.Pos(), n.Rhs[0].Pos()) + "_sched.ReceiveOK(" + r.text(c) + ")"
		}
	case *ast.UnaryExpr:
		if c := receivedFrom(n); c != nil {
			return "_sched.Receive(" + r.text(c) + ")"
		}
	}
	return ""
}

// receivedFrom returns the c of <-c, or nil.
func receivedFrom(e ast.Expr) ast.Expr {
	if u, ok := ast.Unparen(e).(*ast.UnaryExpr); ok && u.Op == token.ARROW {
		return u.X
	}
	return nil
}

// goStatement evaluates the function and its arguments before the task starts, as go does.
func (r *rewriter) goStatement(call *ast.CallExpr) string {
	var setup string
	evaluate := func(name string, e ast.Expr) string {
		if r.isFixed(e) {
			return r.text(e)
		}
		setup += fmt.Sprintf("%s := %s; ", name, r.text(e))
		return name
	}
	f, args := evaluate("_f", call.Fun), make([]string, len(call.Args))
	for i, arg := range call.Args {
		args[i] = evaluate(fmt.Sprint("_a", i), arg)
	}
	if call.Ellipsis.IsValid() {
		args[len(args)-1] += "..."
	}
	return fmt.Sprintf("{ %s_sched.Go(func() { %s(%s) }) }", setup, f, strings.Join(args, ", "))
}

// isFixed reports whether e is a constant, nil or a declared function. These
// need no variable, and may have no type that one could take.
func (r *rewriter) isFixed(e ast.Expr) bool {
	if t := r.info.Types[e]; t.Value != nil || t.IsNil() || t.IsBuiltin() {
		return true
	}
	if qualified, ok := e.(*ast.SelectorExpr); ok {
		e = qualified.Sel
	}
	name, _ := e.(*ast.Ident)
	f, ok := r.info.Uses[name].(*types.Func)
	return ok && f.Signature().Recv() == nil
}

func (r *rewriter) sendCase(s *ast.SendStmt) string {
	return fmt.Sprintf("_sched.To(%s).Of(%s)", r.text(s.Chan), r.text(s.Value))
}

// selectStatement makes a switch, in which break and labels mean the same.
func (r *rewriter) selectStatement(s *ast.SelectStmt) string {
	var names, cases []string
	body, from, hasDefault := "", s.Body.Lbrace+1, false
	for _, statement := range s.Body.List {
		clause, label := statement.(*ast.CommClause), "default:"
		if clause.Comm == nil {
			hasDefault = true
		} else {
			name := fmt.Sprint("_c", len(names))
			c, assignment := r.communication(clause.Comm, name)
			label = fmt.Sprintf("case %d: %s", len(names), assignment)
			names, cases = append(names, name), append(cases, c)
		}
		body += r.span(from, clause.Pos()) + label + r.between(clause, clause.Colon+1, clause.End())
		from = clause.End()
	}
	if body += r.span(from, s.Body.Rbrace); !hasDefault {
		body += `default: panic("unreachable")` // so that a select that ends a function still does
	}
	list, setup := strings.Join(names, ", "), ""
	if len(names) > 0 {
		setup = list + " := " + strings.Join(cases, ", ") + "; "
	}
	return fmt.Sprintf("switch %s_sched.Select(%t, %s) {%s}", setup, hasDefault, list, body)
}

// communication returns a clause's Case, and what takes its result from the variable of that name.
func (r *rewriter) communication(comm ast.Stmt, name string) (c, assignment string) {
	switch comm := comm.(type) {
	case *ast.SendStmt:
		return r.sendCase(comm), ""
	case *ast.AssignStmt:
		results := []string{name + ".Value", name + ".OK"}[:len(comm.Lhs)]
		assignment = r.span(comm.Pos(), comm.Rhs[0].Pos()) + strings.Join(results, ", ") + ";"
		return "_sched.From(" + r.text(receivedFrom(comm.Rhs[0])) + ")", assignment
	}
	return "_sched.From(" + r.text(receivedFrom(comm.(*ast.ExprStmt).X)) + ")", ""
}
