package sched

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"maps"
	"slices"
	"strings"
)

const importPath = "github.com/coopcache/coopcache/internal/campaign/sched"

// standIns maps the names that Rewrite replaces to this package's.
var standIns = map[string]string{
	"sync.Mutex": "Mutex", "sync.RWMutex": "Mutex", "sync.WaitGroup": "WaitGroup", "sync.Once": "Once",
	"io.Pipe": "Pipe", "io.PipeReader": "PipeReader", "io.PipeWriter": "PipeWriter",
	"context.AfterFunc": "AfterFunc", "vfs.OpenDir": "OpenDir",
}

// Rewrite returns a Go file with its go statements, channel operations and
// standIns put under the scheduler. Each line keeps its number. Any other wait,
// such as a range over a channel, fails the [Run] that meets it.
func Rewrite(name string, source []byte) (string, error) {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, name, source, parser.SkipObjectResolution)
	if err != nil {
		return "", err
	}
	r := rewriter{source: string(source), base: file.FileStart, replaced: map[string]bool{}}
	rest := r.between(file, file.Name.End(), file.FileEnd)
	if rest == r.span(file.Name.End(), file.FileEnd) {
		return r.source, nil
	}
	for _, name := range slices.Sorted(maps.Keys(r.replaced)) { // or an import may be left unused
		if name == "io.Pipe" || name == "context.AfterFunc" || name == "vfs.OpenDir" {
			rest += "\nvar _ = " + name
		} else {
			rest += "\nvar _ *" + name
		}
	}
	return fmt.Sprintf("%s; import _sched %q%s\n", r.span(file.FileStart, file.Name.End()), importPath, rest), nil
}

type rewriter struct {
	source   string
	base     token.Pos
	replaced map[string]bool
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
		if name := r.span(n.Pos(), n.End()); standIns[name] != "" {
			r.replaced[name] = true
			return "_sched." + standIns[name]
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
	setup, args := "_f := "+r.text(call.Fun), make([]string, len(call.Args))
	for i, arg := range call.Args {
		args[i] = fmt.Sprint("_a", i)
		setup += fmt.Sprintf("; %s := %s", args[i], r.text(arg))
	}
	if call.Ellipsis.IsValid() {
		args[len(args)-1] += "..."
	}
	return fmt.Sprintf("{ %s; _sched.Go(func() { _f(%s) }) }", setup, strings.Join(args, ", "))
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
