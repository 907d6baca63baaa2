package api

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/api/internal/reference"
	"github.com/pgstow/pgstow/internal/control/registry"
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
	c.Components.Schemas.RegisterTypeAlias(reflect.TypeFor[registry.Labels](), reflect.TypeFor[labelsSchema]())
	return c
}

// docsRoutes serves the OpenAPI document, and a page made from it that needs no script and no network.
// It runs after every other route is registered.
func (s *Server) docsRoutes() error {
	markNullObjects(s.huma.OpenAPI().Components.Schemas)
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

// markNullObjects declares the null of each field that points to a struct and is always written, which huma leaves out.
func markNullObjects(schemas huma.Registry) {
	for name, schema := range schemas.Map() {
		goType := schemas.TypeFromRef("#/components/schemas/" + name)
		if goType == nil || goType.Kind() != reflect.Struct {
			continue
		}
		for _, field := range reflect.VisibleFields(goType) {
			key := field.Tag.Get("json") // With omitempty it is no property's name, and is never null.
			if property := schema.Properties[key]; property != nil && property.Ref != "" && field.Type.Kind() == reflect.Pointer {
				nullable := *schemas.SchemaFromRef(property.Ref)
				nullable.Nullable, nullable.Description = true, property.Description
				schema.Properties[key] = &nullable
			}
		}
	}
}

// schemaName names a type in the OpenAPI document: userView is User.
func schemaName(t reflect.Type, hint string) string {
	return strings.ReplaceAll(huma.DefaultSchemaNamer(t, hint), "View", "")
}

// labelsSchema stands for registry.Labels.
type labelsSchema struct{}

func (labelsSchema) Schema(huma.Registry) *huma.Schema {
	label := &huma.Schema{Type: huma.TypeString, MaxLength: new(200)}
	return &huma.Schema{OneOf: []*huma.Schema{
		{Type: huma.TypeArray, Items: label, MaxItems: new(100)},
		{Type: huma.TypeObject, AdditionalProperties: label, MaxProperties: new(100)},
	}}
}

// sharedParameters describes what guard and the handlers read from a request without declaring it.
func sharedParameters(o op) (parameters []*huma.Param) {
	header := func(name, description string) {
		parameters = append(parameters, &huma.Param{Name: name, In: "header", Description: description, Schema: &huma.Schema{Type: huma.TypeString}})
	}
	switch {
	case o.method == http.MethodPost && !o.repeatable:
		header("Idempotency-Key", "Any text of up to 255 bytes. A retry with the same key gets the first reply, and acts once")
	case o.method != http.MethodPost && o.method != http.MethodGet && o.versioned():
		header("If-Match", "The ETag that you read. If the resource has changed since, the answer is 412")
	}
	if o.freeQuery() {
		parameters = append(parameters, &huma.Param{
			Name: "filters", In: "query", Style: "form", Explode: new(true),
			Description: "One parameter a column, such as customer_id=eq.42 or created_at=gte.2024-01-01",
			Schema:      &huma.Schema{Type: huma.TypeObject, AdditionalProperties: &huma.Schema{Type: huma.TypeString}},
		})
	}
	return parameters
}

// versioned reports whether the route's resource has an ETag. The others cannot change, only end.
func (o op) versioned() bool {
	group, _, _ := strings.Cut(o.id, ".")
	return !slices.Contains([]string{"token", "device", "alert", "share"}, group)
}

// childrenSchema stands for model.Children and model.Unlink, which are a word or a list in JSON.
type childrenSchema struct{}

func (childrenSchema) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{OneOf: []*huma.Schema{
		{Type: huma.TypeString, Description: "all, or for children also owned"},
		{Type: huma.TypeArray, Items: &huma.Schema{Type: huma.TypeString}, MaxItems: new(1000)},
	}}
}
