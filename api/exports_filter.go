package api

import (
	"encoding/json"
	"net/url"

	"github.com/danielgtaylor/huma/v2"
)

// exportFilter is the query of GET /archives/{table}. A request may also spell it as an object.
type exportFilter string

// Schema describes both spellings to huma.
func (exportFilter) Schema(huma.Registry) *huma.Schema {
	text := &huma.Schema{Type: huma.TypeString}
	values := &huma.Schema{OneOf: []*huma.Schema{text, {Type: huma.TypeArray, Items: text}}}
	return &huma.Schema{
		Description: `The query of GET /archives/{table}: "customer_id=eq.42&select=id,total", or {"customer_id": "eq.42"}`,
		OneOf:       []*huma.Schema{text, {Type: huma.TypeObject, AdditionalProperties: values}},
	}
}

// UnmarshalJSON reads either spelling.
func (f *exportFilter) UnmarshalJSON(data []byte) error {
	var fields map[string]json.RawMessage
	if json.Unmarshal(data, &fields) != nil {
		return json.Unmarshal(data, (*string)(f))
	}
	query := url.Values{}
	for name, raw := range fields {
		values := []string{""}
		if json.Unmarshal(raw, &values[0]) != nil {
			if err := json.Unmarshal(raw, &values); err != nil {
				return err
			}
		}
		query[name] = values
	}
	*f = exportFilter(query.Encode())
	return nil
}
