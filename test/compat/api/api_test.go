// Package api_test holds the Go and C interfaces to a recorded baseline.
package api_test

import (
	"errors"
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/eyewall-io/eyewall/"

var (
	record    = flag.Bool("record", false, "add what is new to the baselines")
	overwrite = flag.Bool("overwrite", false, "with -record, accept removals and changes too; never after a release")
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestGoAPI(t *testing.T) {
	const format = `{{.ImportPath}} {{.Name}} {{.Export}}`
	list := func(args ...string) string {
		cmd := exec.Command("go", append([]string{"list", "-buildvcs=false", "-f", format}, args...)...)
		cmd.Stderr = os.Stderr
		out, err := cmd.Output()
		check(t, err)
		return string(out)
	}
	var public []string
	for line := range strings.Lines(list(module + "...")) {
		f := strings.Fields(line)
		if f[1] != "main" && !strings.Contains(f[0]+"/", "/internal/") && !strings.HasPrefix(f[0], module+"test/") {
			public = append(public, f[0])
		}
	}
	// The DPDK package promises the same with and without its tag.
	for _, tags := range []string{"", "dpdk"} {
		exports := map[string]string{}
		for line := range strings.Lines(list(append([]string{"-export", "-tags", tags}, public...)...)) {
			if f := strings.SplitN(strings.TrimSpace(line), " ", 3); len(f) == 3 {
				exports[f[0]] = f[2]
			}
		}
		load := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
		var api []string
		for path := range exports {
			pkg, err := load.Import(path)
			check(t, err)
			api = append(api, features(pkg)...)
		}
		compare(t, "testdata/go-api.txt", api)
	}
}

// features has a line for each thing that another module can depend on.
func features(pkg *types.Package) (lines []string) {
	add := func(format string, args ...any) {
		lines = append(lines, strings.TrimPrefix(pkg.Path(), module)+": "+fmt.Sprintf(format, args...))
	}
	spell := func(t types.Type) string {
		return types.TypeString(unnamed(t), func(p *types.Package) string {
			if p == pkg {
				return ""
			}
			return strings.TrimPrefix(p.Path(), module)
		})
	}
	for _, name := range pkg.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		switch o := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			add("const %s %s = %s", name, spell(o.Type()), o.Val().ExactString())
		case *types.Var:
			add("var %s %s", name, spell(o.Type()))
		case *types.Func:
			add("func %s %s", name, spell(o.Type()))
		case *types.TypeName:
			if s, ok := o.Type().Underlying().(*types.Struct); ok {
				add("type %s struct", name)
				for field := range s.Fields() {
					if field.Exported() {
						add("field %s.%s %s", name, field.Name(), spell(field.Type()))
					}
				}
			} else {
				// An interface is one line, because a new method breaks those who implement it.
				add("type %s %s", name, spell(o.Type().Underlying()))
			}
			if types.Comparable(o.Type()) {
				add("type %s is comparable", name)
			}
			onValue := types.NewMethodSet(o.Type())
			for method := range types.NewMethodSet(types.NewPointer(o.Type())).Methods() {
				receiver, m := name, method.Obj()
				if onValue.Lookup(m.Pkg(), m.Name()) == nil {
					receiver = "(*" + name + ")"
				}
				if m.Exported() {
					add("method %s.%s %s", receiver, m.Name(), spell(m.Type()))
				}
			}
		}
	}
	return lines
}

// unnamed drops the names of parameters, on which no caller depends.
func unnamed(t types.Type) types.Type {
	strip := func(tuple *types.Tuple) *types.Tuple {
		var vars []*types.Var
		for v := range tuple.Variables() {
			vars = append(vars, types.NewParam(token.NoPos, nil, "", unnamed(v.Type())))
		}
		return types.NewTuple(vars...)
	}
	switch t := t.(type) {
	case *types.Signature:
		if t.TypeParams() == nil {
			return types.NewSignatureType(nil, nil, nil, strip(t.Params()), strip(t.Results()), t.Variadic())
		}
	case *types.Interface:
		if t.IsMethodSet() {
			var methods []*types.Func
			for m := range t.Methods() {
				methods = append(methods, types.NewFunc(token.NoPos, m.Pkg(), m.Name(), unnamed(m.Type()).(*types.Signature)))
			}
			return types.NewInterfaceType(methods, nil)
		}
	}
	return t
}

var (
	cNoise       = regexp.MustCompile(`(?s:/\*.*?\*/)|//.*|extern "C" \{`)
	cDeclaration = regexp.MustCompile(`(?m)^#define EYEWALL_\w+ .+|EYEWALL_\w+ = \d+|^typedef struct \{[^}]*\} \w+|^\w[^;{}#]*eyewall_\w+\)?\([^;{}]*\)`)
)

func TestCAPI(t *testing.T) {
	header, err := os.ReadFile("../../../include/eyewall.h")
	check(t, err)
	text := cNoise.ReplaceAllString(string(header), "")
	var api []string
	for _, declaration := range cDeclaration.FindAllString(text, -1) {
		api = append(api, strings.Join(strings.Fields(declaration), " "))
	}
	recognized := strings.Join(api, "\n")
	for _, name := range regexp.MustCompile(`(?i)eyewall_\w\w+`).FindAllString(text, -1) {
		if !regexp.MustCompile(name + `\b`).MatchString(recognized) {
			t.Errorf("this test cannot read the declaration of %s", name)
		}
	}
	compare(t, "testdata/c-api.txt", api)
}

// compare fails on any difference from a baseline that the flags do not allow.
func compare(t *testing.T, path string, api []string) {
	t.Helper()
	slices.Sort(api)
	text, err := os.ReadFile(path)
	if !errors.Is(err, fs.ErrNotExist) {
		check(t, err)
	}
	baseline := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	problems := differences(baseline, api, *record, *record && *overwrite)
	if len(problems) > 0 {
		t.Fatalf("%s:\n%s", path, strings.Join(problems, "\n"))
	}
	if *record {
		check(t, os.WriteFile(path, []byte(strings.Join(api, "\n")+"\n"), 0o644))
	}
}

func differences(baseline, api []string, mayAdd, mayBreak bool) (problems []string) {
	for _, line := range baseline {
		if !mayBreak && !slices.Contains(api, line) {
			problems = append(problems, "removed or changed, which breaks users: "+line)
		}
	}
	for _, line := range api {
		if !mayAdd && !slices.Contains(baseline, line) {
			problems = append(problems, "new; if it is to be kept for good, run `go test ./test/compat/api -record`: "+line)
		}
	}
	return problems
}

func TestRecordingAllowsOnlyAdditions(t *testing.T) {
	for _, test := range []struct {
		api    string
		mayAdd bool
		want   int
	}{{"a b", false, 0}, {"a", false, 1}, {"a b c", false, 1}, {"a B", false, 2}, {"a b c", true, 0}, {"a B", true, 1}} {
		if got := differences([]string{"a", "b"}, strings.Fields(test.api), test.mayAdd, false); len(got) != test.want {
			t.Errorf("%+v: %q", test, got)
		}
	}
}
