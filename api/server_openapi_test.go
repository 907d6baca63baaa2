package api

import (
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/danielgtaylor/huma/v2"
)

// checkAgainstOpenAPI fails if a JSON reply has a status, a field or a null that the document does not declare.
func (w *world) checkAgainstOpenAPI(t *testing.T, method, pattern string, got answer) {
	document := w.server.huma.OpenAPI()
	path := document.Paths[prefix+pattern]
	if path == nil || got.status >= http.StatusBadRequest || !strings.HasPrefix(got.header.Get("Content-Type"), "application/json") {
		return
	}
	operation := map[string]*huma.Operation{"GET": path.Get, "POST": path.Post, "PUT": path.Put, "PATCH": path.Patch, "DELETE": path.Delete}[method]
	response := operation.Responses[strconv.Itoa(got.status)]
	if response == nil || response.Content["application/json"] == nil {
		t.Errorf("%s %s: the document lacks a JSON reply with status %d", method, pattern, got.status)
		return
	}
	var value any
	if err := json.Unmarshal([]byte(got.body), &value); err != nil {
		t.Fatal(err)
	}
	var result huma.ValidateResult
	huma.Validate(document.Components.Schemas, response.Content["application/json"].Schema, huma.NewPathBuffer(nil, 0), huma.ModeReadFromServer, value, &result)
	for _, fault := range result.Errors {
		t.Errorf("%s %s differs from the document: %.200v", method, pattern, fault)
	}
}

func TestOpenAPIDescribesHeadersFiltersAndNulls(t *testing.T) {
	document := answer{t: t, body: string(must(json.Marshal(must(New(Options{})).huma.OpenAPI())))}
	document.has("paths./api/v1/policies.post.parameters.*.name", "Idempotency-Key").
		has("paths./api/v1/policies/{table}.patch.parameters.*.name", "If-Match,table").
		has("paths./api/v1/archives/{table}.get.parameters.0.name", "filters").
		has("components.schemas.Execution.properties.finished_at.type.*", "string,null")
	const keys = "paths./api/v1/policies/{table}.patch.requestBody.content.application/json.schema.properties."
	document.has(keys+"purge_after.type.*", "string,null").has(keys+"keep_last.type.*", "object,null").has(keys+"children.oneOf.*.type", "string,array,null")
}
