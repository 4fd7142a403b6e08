package report

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"fmt"
	"html/template"
	"os"
	"path/filepath"
	"strings"
)

//go:embed report.html
var pageText string

var page = template.Must(template.New("page").Funcs(template.FuncMap{
	"targets": (*Report).targets,
	"figures": figures,
	"svg":     func(p Plot, hardware string) template.HTML { return template.HTML(p.SVG(hardware)) }, // SVG escapes its text
}).Parse(pageText))

// Write writes report.html, report.json, report.md and a file for each plot, and returns their paths.
func (r *Report) Write(dir string) (paths []string, err error) {
	var html bytes.Buffer
	if err := page.Execute(&html, r); err != nil {
		return nil, err
	}
	data, err := json.MarshalIndent(r, "", " ")
	if err != nil {
		return nil, err
	}
	files := map[string]string{"report.html": html.String(), "report.json": string(data) + "\n", "report.md": r.markdown()}
	for _, e := range r.Experiments {
		for _, p := range e.Plots {
			files[p.Name+".svg"] = p.SVG(r.Hardware)
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	for name, text := range files {
		paths = append(paths, filepath.Join(dir, name))
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			return nil, err
		}
	}
	return paths, nil
}

var plain = strings.NewReplacer(`\`, `\\`, "|", `\|`, "<", `\<`, "[", `\[`, "*", `\*`, "`", "\\`", "&", `\&`, "\n", " ")

func (t table) markdown() string {
	if len(t.Rows) == 0 {
		return ""
	}
	var b strings.Builder
	for i, row := range append([][]string{t.Head}, t.Rows...) {
		for _, cell := range row {
			b.WriteString("| " + plain.Replace(cell) + " ")
		}
		b.WriteString("|\n")
		if i == 0 {
			b.WriteString(strings.Repeat("|---", t.Labels) + strings.Repeat("|---:", len(row)-t.Labels) + "|\n")
		}
	}
	return b.String() + "\n"
}

// Summary returns the table of targets and failures, in Markdown.
func (r *Report) Summary() string { return r.targets().markdown() }

// Table returns the experiment's figures, in Markdown.
func (e *Experiment) Table() string { return figures(e.Figures).markdown() }

func (r *Report) markdown() string {
	var b strings.Builder
	paragraphs := func(texts ...string) {
		for _, text := range texts {
			b.WriteString(plain.Replace(text) + "\n\n")
		}
	}
	b.WriteString("# Eyewall benchmarks\n\n")
	paragraphs(r.Hardware, r.Software, r.Command)
	b.WriteString(r.Summary())
	paragraphs(r.Method...)
	for _, e := range r.Experiments {
		fmt.Fprintf(&b, "## %s\n\n", plain.Replace(e.Title))
		if e.Failure != "" {
			paragraphs("Failed: " + e.Failure)
		}
		paragraphs(e.Notes...)
		for _, p := range e.Plots {
			fmt.Fprintf(&b, "![%s](%s.svg)\n\n", plain.Replace(p.Title), p.Name)
		}
		b.WriteString(e.Table())
	}
	return b.String()
}
