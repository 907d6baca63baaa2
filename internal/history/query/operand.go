package query

import (
	"encoding/json"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// operand is a column, or a part of one that has JSON or an array: doc->address->>city.
type operand struct {
	column model.Column
	path   []step
	// asText is set if the last arrow is ->>.
	asText bool
}

// step is a key of an object, or else a place in an array, counted from 0 or back from -1.
type step struct {
	key     string
	place   int
	inArray bool
}

// cutOperand reads the operand with which text begins. An unquoted name ends at one of stops. Faults are laid
// to field, or without one to the column.
func cutOperand(columns []model.Column, field, text, stops string) (o operand, rest string, err error) {
	name, rest := cutName(text, stops)
	if field == "" {
		field = name
	}
	if o.column, err = findColumn(columns, field, name); err != nil {
		return o, "", err
	}
	for strings.HasPrefix(rest, "->") {
		_, array := arrayOf[o.column.OID]
		if !array && o.column.OID != pgtype.JSONOID && o.column.OID != pgtype.JSONBOID {
			return o, "", refuse(field, "%q is of type %s, and -> needs JSON or an array", name, o.column.Type)
		}
		if o.asText || len(o.path) == maxNesting {
			return o, "", refuse(field, "a path has up to %d arrows, of which only the last may be ->>", maxNesting)
		}
		rest, o.asText = strings.CutPrefix(rest[len("->"):], ">")
		quoted := strings.HasPrefix(rest, `"`)
		var next step
		next.key, rest = cutName(rest, stops)
		place, err := strconv.ParseInt(next.key, 10, 32)
		next.place, next.inArray = int(place), err == nil && !quoted
		o.path = append(o.path, next)
	}
	return o, rest, nil
}

// result describes the operand's value, under the name that PostgREST gives it: its last key.
func (o operand) result() model.Column {
	if len(o.path) == 0 {
		return o.column
	}
	c := model.Column{Name: o.column.Name, OID: pgtype.JSONBOID, Type: "jsonb"}
	if o.asText {
		c.OID, c.Type = pgtype.TextOID, "text"
	}
	for _, s := range o.path {
		if !s.inArray {
			c.Name = s.key
		}
	}
	return c
}

func (s *statement) operand(o operand) string {
	sql := pg.Ident(o.column.Name)
	if len(o.path) == 0 {
		return sql
	}
	if _, array := arrayOf[o.column.OID]; array {
		sql = "to_jsonb(" + sql + ")"
	}
	for i, next := range o.path {
		if sql += " ->"; o.asText && i == len(o.path)-1 {
			sql += ">"
		}
		if next.inArray {
			sql += " " + s.value(next.key, "int")
		} else {
			sql += " " + s.value(next.key, "text")
		}
	}
	return "(" + sql + ")::" + o.result().Type
}

// pick gives the operand's value from its column's. Tiered rows never pass whole through PostgreSQL, so it cannot do this.
func (o operand) pick(text []byte) []byte {
	if len(o.path) == 0 || text == nil {
		return text
	}
	if _, array := arrayOf[o.column.OID]; array {
		text = spellerOf(o.column.OID, false)(nil, text)
	}
	for _, next := range o.path {
		if text = next.into(text); text == nil {
			return nil
		}
	}
	var unquoted *string
	switch {
	case !o.asText || json.Unmarshal(text, &unquoted) != nil:
		return text
	case unquoted == nil:
		return nil
	}
	return append([]byte{}, *unquoted...)
}

func (s step) into(document []byte) []byte {
	if !s.inArray {
		var fields map[string]json.RawMessage
		_ = json.Unmarshal(document, &fields) // What is no object has no fields.
		return fields[s.key]
	}
	var elements []json.RawMessage
	_ = json.Unmarshal(document, &elements) // What is no array has no elements.
	if s.place < -len(elements) || s.place >= len(elements) {
		return nil
	}
	return elements[(s.place+len(elements))%len(elements)]
}
