package api

import (
	"encoding/json"
	"reflect"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
)

// policyKeys is some or all of a policy's keys. It keeps apart a key left out and one set to null,
// which a merge patch needs.
type policyKeys map[string]json.RawMessage

// Schema takes the keys of a policy as GET shows it, so that a client may send back what it read.
func (policyKeys) Schema(r huma.Registry) *huma.Schema {
	return patchSchema(r, reflect.TypeFor[policyView]())
}

func (k policyKeys) text(key string) string {
	var value string
	_ = json.Unmarshal(k[key], &value) // The schema has checked it; absent is empty.
	return value
}

// over lays the keys over a policy of a source, whose table stays the same, and validates the outcome.
func (k policyKeys) over(source string, base model.Policy) (model.Policy, error) {
	if given := k.text("source"); given != "" && given != source {
		return base, invalid("source", "it cannot be changed: leave it out, or make it "+source)
	}
	if given := k.text("table"); given != "" && !sameTable(given, source, base.Name()) {
		return base, invalid("table", "it cannot be changed: leave it out, or make it "+base.Table)
	}
	view, err := mergeKeys(policyView{Policy: base}, k)
	if err != nil {
		return base, err
	}
	view.Table = base.Name().String()
	if view.Children.IsZero() {
		view.Children = model.Children{}
	}
	if view.Unlink.IsZero() {
		view.Unlink = model.Unlink{}
	}
	if len(view.Overrides) == 0 {
		view.Overrides = nil
	}
	if len(view.References) == 0 {
		view.References = nil
	}
	err = view.Validate()
	return view.Policy, err
}

func sameTable(given, source string, name model.TableName) bool {
	plain, _ := model.ParseTableName(given)
	full, _ := access.ParseFull(given)
	return plain == name || full == access.Table{Source: source, Name: name}
}
