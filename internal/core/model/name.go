package model

import (
	"fmt"
	"regexp"
	"strings"
)

// MaxNameBytes is PostgreSQL's limit on an identifier.
const MaxNameBytes = 63

// TableName is a table on a source, with both parts as the catalog stores them.
type TableName struct {
	Schema string `json:"schema"`
	Name   string `json:"name"`
}

var (
	namePart  = regexp.MustCompile(`^\s*(?:"((?:[^"\x00]|"")+)"|([A-Za-z_[:^ascii:]][A-Za-z0-9_$[:^ascii:]]*))\s*`)
	plainName = regexp.MustCompile(`^[a-z_][a-z0-9_]*$`)
)

// SplitName reads a dotted name as SQL does: unquoted parts fold to lower case.
func SplitName(text string) ([]string, error) {
	var parts []string
	for rest, more := text, true; more; {
		m := namePart.FindStringSubmatch(rest)
		if m != nil {
			rest, more = strings.CutPrefix(rest[len(m[0]):], ".")
		}
		if m == nil || !more && rest != "" {
			return nil, fmt.Errorf(`%q is not a name as SQL spells it: write orders, sales.orders or "Order Items"`, text)
		}
		part := strings.ReplaceAll(m[1], `""`, `"`) + strings.Map(foldASCII, m[2])
		if len(part) > MaxNameBytes*4 {
			return nil, fmt.Errorf("a name is longer than PostgreSQL's %d characters", MaxNameBytes)
		}
		parts = append(parts, part)
	}
	return parts, nil
}

func foldASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r + 'a' - 'A'
	}
	return r
}

// ParseTableName reads table or schema.table.
func ParseTableName(text string) (TableName, error) {
	parts, err := SplitName(text)
	switch {
	case err != nil:
		return TableName{}, err
	case len(parts) == 1:
		return TableName{"public", parts[0]}, nil
	case len(parts) == 2:
		return TableName{parts[0], parts[1]}, nil
	}
	return TableName{}, fmt.Errorf("%q has too many parts: write table or schema.table", text)
}

// String spells the name for people, so that ParseTableName reads it back. It leaves out public.
func (t TableName) String() string {
	if t.Schema == "public" {
		return Spell(t.Name)
	}
	return Spell(t.Schema) + "." + Spell(t.Name)
}

// Spell writes one part of a name for people, in double quotes only where SplitName needs them.
// It is not for building statements: pg.Ident is.
func Spell(part string) string {
	if plainName.MatchString(part) {
		return part
	}
	return `"` + strings.ReplaceAll(part, `"`, `""`) + `"`
}
