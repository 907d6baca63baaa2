package schemadiff_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/schemadiff"
)

// shape reads column names in order of their numbers; a dash is a dropped column.
func shape(names string) model.Shape {
	s := model.Shape{OID: 1}
	for i, name := range strings.Fields(names) {
		if name != "-" {
			s.Columns = append(s.Columns, model.Column{Name: name, Num: int16(i + 1), ID: i + 1, SourceOID: 25})
		}
	}
	return s
}

func TestInferTellsARenameFromADropAndAnAdd(t *testing.T) {
	for _, c := range []struct{ known, sent, now, want string }{
		{"id a", "id b", "id b", "[1 2]"},
		{"id a", "id b", "id - b", "[1 3]"},
		{"id a b", "id c", "id - c", "[1 3]"},
		{"id a b", "id x a", "id b a", "[1 2 3]"},
		{"id a b", "id b a", "id - b a", "[1 3 4]"},
		{"id a b", "id b", "", "[1 3]"},
		{"id a b", "id b", "id a b", "impossible"},
	} {
		relation := &change.Relation{OID: 1}
		for name := range strings.FieldsSeq(c.sent) {
			relation.Columns = append(relation.Columns, change.Column{Name: name, OID: 25})
		}
		got := "impossible"
		if inferred, ok := schemadiff.Infer(shape(c.known), shape(c.now), relation); ok {
			var numbers []int16
			for _, column := range inferred.Columns {
				numbers = append(numbers, column.Num)
			}
			got = fmt.Sprint(numbers)
		}
		if got != c.want {
			t.Errorf("%+v gave %s", c, got)
		}
	}
}
