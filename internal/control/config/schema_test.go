package config

import (
	"bytes"
	"encoding/json"
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

var update = flag.Bool("update", false, "rewrite the published JSON Schema")

const schemaPath = "../../../docs/pgstow.schema.json"

type schema struct {
	Dialect     string             `json:"$schema,omitempty"`
	Description string             `json:"description,omitempty"`
	Type        string             `json:"type,omitempty"`
	Examples    []string           `json:"examples,omitempty"`
	Pattern     string             `json:"pattern,omitempty"`
	AnyOf       []*schema          `json:"anyOf,omitempty"`
	Items       *schema            `json:"items,omitempty"`
	Required    []string           `json:"required,omitempty"`
	Others      *bool              `json:"additionalProperties,omitempty"`
	Properties  map[string]*schema `json:"properties,omitempty"`
}

// choices are offered, not enforced, since any letter case and ${VARIABLES} are allowed too.
var choices = map[string][]string{
	"age_unit": {"s", "ms", "us"}, "purge_from": {model.PurgeFromArchivedAt, model.PurgeFromAge},
	"on_source_delete": {model.Keep, model.Forget}, "format": {"text", "json"}, "level": {"debug", "info", "warn", "error"},
	"pace": {model.PaceGentle, model.PaceBalanced, model.PaceFull},
}

// comments maps each field, by its name and tag, to its doc comment.
func comments(t *testing.T) map[string]string {
	t.Helper()
	docs := map[string]string{}
	paths, _ := filepath.Glob("*.go")
	for _, path := range append(paths, "../../core/model/policy.go") {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ParseComments)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			if spec, ok := node.(*ast.TypeSpec); ok {
				for inner := range ast.Preorder(spec) {
					if field, ok := inner.(*ast.Field); ok && field.Doc != nil {
						docs[file.Name.Name+"."+spec.Name.Name+"."+field.Names[0].Name] = strings.Join(strings.Fields(field.Doc.Text()), " ")
					}
				}
			}
		}
	}
	return docs
}

func describe(of reflect.Type, docs map[string]string) *schema {
	orVariable := func(kind string) *schema {
		return &schema{AnyOf: []*schema{{Type: kind}, {Type: "string", Pattern: `\$\{`}}}
	}
	switch kind := of.Kind(); {
	case of == reflect.TypeFor[model.Children]():
		return &schema{AnyOf: []*schema{describe(reflect.TypeFor[[]string](), docs), {Type: "string", Pattern: `^([Aa][Ll]{2}|[Oo][Ww][Nn][Ee][Dd])$|\$\{`}}}
	case of == reflect.TypeFor[model.Unlink]():
		return &schema{AnyOf: []*schema{describe(reflect.TypeFor[[]string](), docs), {Type: "string", Pattern: `^[Aa][Ll]{2}$|\$\{`}}}
	case kind == reflect.Pointer:
		return describe(of.Elem(), docs)
	case kind == reflect.Slice:
		return &schema{Type: "array", Items: describe(of.Elem(), docs)}
	case kind == reflect.Bool:
		return orVariable("boolean")
	case kind == reflect.Int:
		return orVariable("integer")
	case kind == reflect.Struct:
		return describeBlock(of, docs)
	}
	return &schema{Type: "string"}
}

func describeBlock(of reflect.Type, docs map[string]string) *schema {
	block := &schema{Type: "object", Others: new(false), Properties: map[string]*schema{}}
	for _, k := range keysOf(of) {
		owner := of
		if len(k.field.Index) > 1 {
			owner = of.Field(k.field.Index[0]).Type
		}
		property := describe(k.field.Type, docs)
		property.Description = strings.Replace(docs[owner.String()+"."+k.field.Name], k.field.Name, k.name, 1)
		property.Examples = choices[k.name]
		if block.Properties[k.name] = property; !strings.Contains(k.field.Tag.Get("json"), ",omit") {
			block.Required = append(block.Required, k.name)
		}
	}
	return block
}

func TestThePublishedSchemaIsCurrent(t *testing.T) {
	root := describe(reflect.TypeFor[Config](), comments(t))
	root.Dialect, root.Description = "http://json-schema.org/draft-07/schema#", "pgstow's configuration file."
	want, _ := json.MarshalIndent(root, "", "  ")
	if want = append(want, '\n'); *update {
		if err := os.WriteFile(schemaPath, want, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(schemaPath); !bytes.Equal(got, want) {
		t.Errorf("the schema is out of date (%v): run go test ./internal/control/config -update", err)
	}
}
