package api

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"reflect"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/api/internal/reference"
	"github.com/pgstow/pgstow/internal/core/model"
)

func describe(version string) huma.Config {
	c := huma.DefaultConfig("pgstow API", cmp.Or(version, "dev"))
	c.Info.Description = "Send a token from POST /api/v1/auth/login as Authorization: Bearer TOKEN. Errors are RFC 9457 problem documents. " +
		"POST honours Idempotency-Key; PUT, PATCH and DELETE honour If-Match."
	c.OpenAPIPath, c.DocsPath, c.SchemasPath, c.CreateHooks = "", "", "", nil // huma's own page loads scripts from elsewhere.
	c.Transformers = []huma.Transformer{withoutValues}
	c.Components.SecuritySchemes = map[string]*huma.SecurityScheme{"bearer": {Type: "http", Scheme: "bearer"}}
	c.Components.Schemas = huma.NewMapRegistry("#/components/schemas/", schemaName)
	c.Components.Schemas.RegisterTypeAlias(reflect.TypeFor[model.Children](), reflect.TypeFor[childrenSchema]())
	c.Components.Schemas.RegisterTypeAlias(reflect.TypeFor[model.Unlink](), reflect.TypeFor[childrenSchema]())
	return c
}

// docsRoutes serves the OpenAPI document, and a page made from it that needs no script and no network.
// It runs after every other route is registered.
func (s *Server) docsRoutes() error {
	document, err := json.Marshal(s.huma.OpenAPI())
	if err != nil {
		return fmt.Errorf("write the OpenAPI document: %w", err)
	}
	page, err := reference.Render(s.huma.OpenAPI())
	if err != nil {
		return fmt.Errorf("write the API's reference page: %w", err)
	}
	policy := reference.SecurityPolicy()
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

// schemaName names a type in the OpenAPI document: userView is User.
func schemaName(t reflect.Type, hint string) string {
	return strings.ReplaceAll(huma.DefaultSchemaNamer(t, hint), "View", "")
}

// childrenSchema stands for model.Children and model.Unlink, which are a word or a list in JSON.
type childrenSchema struct{}

func (childrenSchema) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{OneOf: []*huma.Schema{
		{Type: huma.TypeString, Description: "all, or for children also owned"},
		{Type: huma.TypeArray, Items: &huma.Schema{Type: huma.TypeString}, MaxItems: new(1000)},
	}}
}
