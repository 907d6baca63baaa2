// Package reference makes the page at /docs from the OpenAPI document. It needs no script and no network.
package reference

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"maps"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"
)

var (
	//go:embed reference.html
	docsTemplate string
	//go:embed reference.css
	docsStyle string
)

// SecurityPolicy is the Content-Security-Policy of the page: its own style, the console's files, and nothing else.
func SecurityPolicy() string {
	style := sha256.Sum256([]byte(docsStyle))
	return "default-src 'none'; frame-ancestors 'none'; img-src 'self'; script-src 'self'; style-src 'self' 'sha256-" + base64.StdEncoding.EncodeToString(style[:]) + "'"
}

// Render writes the page.
func Render(spec *huma.OpenAPI) ([]byte, error) {
	groups := map[string][]*huma.Operation{}
	for _, path := range slices.Sorted(maps.Keys(spec.Paths)) {
		at := spec.Paths[path]
		for _, operation := range []*huma.Operation{at.Get, at.Post, at.Put, at.Patch, at.Delete} {
			if operation != nil {
				groups[operation.Tags[0]] = append(groups[operation.Tags[0]], operation)
			}
		}
	}
	page, err := template.New("docs").Funcs(template.FuncMap{
		"schemaName": func(ref string) string { return ref[strings.LastIndex(ref, "/")+1:] },
		"among":      slices.Contains[[]string],
		"either":     cmp.Or[string],
	}).Parse(docsTemplate)
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	err = page.Execute(&out, struct {
		Info    *huma.Info
		Style   template.CSS
		Groups  map[string][]*huma.Operation
		Schemas map[string]*huma.Schema
	}{spec.Info, template.CSS(docsStyle), groups, spec.Components.Schemas.Map()}) // The style is our own file.
	return out.Bytes(), err
}
