package api

import (
	"encoding/json"
	"errors"
	"maps"
	"reflect"
	"slices"

	"github.com/danielgtaylor/huma/v2"
)

// mergeKeys replaces the given top-level keys of base. A null clears its key.
func mergeKeys[T any](base T, keys map[string]json.RawMessage) (result T, err error) {
	text, err := json.Marshal(base)
	if err != nil {
		return result, err
	}
	merged := map[string]json.RawMessage{}
	if err := json.Unmarshal(text, &merged); err != nil {
		return result, err
	}
	maps.Copy(merged, keys)
	for _, key := range slices.Sorted(maps.Keys(merged)) { // One by one, so that an error names its key.
		one, err := json.Marshal(map[string]json.RawMessage{key: merged[key]})
		if err = errors.Join(err, json.Unmarshal(one, &result)); err != nil {
			return result, badKey(key, err)
		}
	}
	return result, nil
}

func badKey(key string, err error) error {
	if _, mistyped := errors.AsType[*json.UnmarshalTypeError](err); mistyped {
		return invalid(key, "its value is out of range, or of the wrong type")
	}
	return invalid(key, err.Error())
}

// patchSchema describes the input of mergeKeys: the keys of view, each optional and nullable.
func patchSchema(r huma.Registry, view reflect.Type) *huma.Schema {
	schema := huma.SchemaFromType(r, view)
	schema.Required = nil
	for name, property := range schema.Properties {
		if property.Ref != "" {
			property = r.SchemaFromRef(property.Ref)
		}
		nullable := *property
		if nullable.Nullable = nullable.Type != ""; len(nullable.OneOf) > 0 {
			// Only the document gets the null, since huma would take a null type to match anything.
			nullable.Extensions = map[string]any{"oneOf": append(slices.Clone(nullable.OneOf), &huma.Schema{Type: "null"})}
		}
		schema.Properties[name] = &nullable
	}
	schema.PrecomputeMessages()
	return schema
}
