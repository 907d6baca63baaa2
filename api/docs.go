package api

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"html/template"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"
)

var (
	//go:embed docs.html
	docsTemplate string
	//go:embed docs.css
	docsStyle string
)

// docsRoutes serves the OpenAPI document, and a page made from it that needs no script and no network.
// It runs after every other route is registered.
func (s *Server) docsRoutes() error {
	document, err := json.Marshal(s.huma.OpenAPI())
	if err != nil {
		return fmt.Errorf("write the OpenAPI document: %w", err)
	}
	page, err := renderDocs(s.huma.OpenAPI())
	if err != nil {
		return fmt.Errorf("write the API's reference page: %w", err)
	}
	style := sha256.Sum256([]byte(docsStyle))
	policy := "default-src 'none'; frame-ancestors 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(style[:]) + "'"
	serve := func(path, contentType string, body []byte) {
		for _, base := range []string{"", prefix} {
			s.router.Get(base+path, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", contentType)
				w.Header().Set("Content-Security-Policy", policy)
				_, _ = w.Write(body) // A caller who has gone needs no answer.
			})
		}
	}
	serve("/openapi.json", "application/json", document)
	serve("/docs", "text/html; charset=utf-8", page)
	return nil
}

func renderDocs(spec *huma.OpenAPI) ([]byte, error) {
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
