package api

import (
	"reflect"
	"strings"

	"github.com/danielgtaylor/huma/v2"
)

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
