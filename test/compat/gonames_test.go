//go:build compat

package compat

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

const module = "github.com/pgstow/pgstow/"

var publicPackages = []string{"api", "archive", "migrations", "raftstore", "replication", "retention"}

func TestExportedGoNamesKeepTheirSignatures(t *testing.T) {
	released, current := loadPackages(t, releasedTree(t)), loadPackages(t, currentTree)
	// A released type that is now an alias stands for the type that it names.
	formerNames := map[*types.TypeName]string{}
	for i, pkg := range released {
		for _, name := range pkg.Scope().Names() {
			if now, ok := current[i].Scope().Lookup(name).(*types.TypeName); ok && now.Exported() {
				if named, ok := types.Unalias(now.Type()).(*types.Named); ok && named.Obj().Pkg() == current[i] {
					formerNames[named.Obj()] = name
				}
			}
		}
	}
	remain(t, "Go names", 300, describer{}.exports(released), describer{formerNames}.exports(current))
}

// loadPackages reads the public packages of a tree from the compiler's export data.
func loadPackages(t *testing.T, tree string) (packages []*types.Package) {
	t.Helper()
	args := []string{"list", "-buildvcs=false", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}
	for _, name := range publicPackages {
		args = append(args, module+name)
	}
	files := map[string]string{}
	for line := range strings.Lines(string(output(t, tree, "go", args...))) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		files[path] = file
	}
	from := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for _, name := range publicPackages {
		pkg, err := from.Import(module + name)
		pgtest.Must(t, err)
		packages = append(packages, pkg)
	}
	return packages
}

// describer spells types without what a caller cannot notice: the names of parameters, and where an internal type lives.
type describer struct{ formerNames map[*types.TypeName]string }

func (d describer) exports(packages []*types.Package) names {
	found := names{}
	for _, pkg := range packages {
		for _, name := range pkg.Scope().Names() {
			object := pkg.Scope().Lookup(name)
			if !object.Exported() {
				continue
			}
			if _, isType := object.(*types.TypeName); isType {
				d.members(found, pkg.Name()+"."+name, object.Type())
			} else {
				found[pkg.Name()+"."+name+" "+d.spell(object.Type())] = true
			}
		}
	}
	return found
}

// members adds a type with its exported fields and methods.
func (d describer) members(found names, name string, t types.Type) {
	for _, receiver := range []types.Type{t, types.NewPointer(t)} {
		for method := range types.NewMethodSet(receiver).Methods() {
			if method.Obj().Exported() {
				found[fmt.Sprintf("(%s).%s %s", d.spell(receiver), method.Obj().Name(), d.spell(method.Type()))] = true
			}
		}
	}
	structure, ok := t.Underlying().(*types.Struct)
	if !ok {
		found[name+" is "+d.spell(t.Underlying())] = true
		return
	}
	found[name+" is a struct"] = true
	for field := range structure.Fields() {
		if field.Exported() {
			found[name+"."+field.Name()+" "+d.spell(field.Type())] = true
		}
	}
}

func (d describer) spell(t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		return d.spellNamed(t.Obj())
	case *types.Pointer:
		return "*" + d.spell(t.Elem())
	case *types.Slice:
		return "[]" + d.spell(t.Elem())
	case *types.Map:
		return "map[" + d.spell(t.Key()) + "]" + d.spell(t.Elem())
	case *types.Chan:
		return fmt.Sprintf("chan(%d) %s", t.Dir(), d.spell(t.Elem()))
	case *types.Signature:
		if t.Variadic() {
			return "variadic func" + d.spell(t.Params()) + " " + d.spell(t.Results())
		}
		return "func" + d.spell(t.Params()) + " " + d.spell(t.Results())
	case *types.Tuple:
		var parts []string
		for v := range t.Variables() {
			parts = append(parts, d.spell(v.Type()))
		}
		return "(" + strings.Join(parts, ", ") + ")"
	case *types.Interface: // A method that is added breaks whoever implements it.
		var parts []string
		for method := range t.Methods() {
			parts = append(parts, method.Name()+" "+d.spell(method.Type()))
		}
		return "interface{" + strings.Join(parts, "; ") + "}"
	default:
		return t.String()
	}
}

func (d describer) spellNamed(object *types.TypeName) string {
	switch pkg := object.Pkg(); {
	case pkg == nil:
		return object.Name()
	case strings.HasPrefix(pkg.Path(), module+"internal/"):
		return "internal." + object.Name()
	case d.formerNames[object] != "":
		return pkg.Name() + "." + d.formerNames[object]
	default:
		return pkg.Name() + "." + object.Name()
	}
}
