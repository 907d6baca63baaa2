package model

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// Children says which referencing rows leave with a policy's rows.
type Children struct {
	// All follows every foreign key, at any depth.
	All bool
	// Owned is All without the keys declared ON DELETE SET NULL or SET DEFAULT.
	Owned bool
	// Tables lists tables, or single keys as table(column, ...).
	Tables []string
}

// IsZero reports whether the policy has no children.
func (c Children) IsZero() bool { return !c.All && !c.Owned && len(c.Tables) == 0 }

// MarshalJSON writes "all", "owned" or the list.
func (c Children) MarshalJSON() ([]byte, error) {
	switch {
	case c.All:
		return json.Marshal("all")
	case c.Owned:
		return json.Marshal("owned")
	}
	return json.Marshal(c.Tables)
}

// UnmarshalJSON reads "all", "owned" or a list.
func (c *Children) UnmarshalJSON(data []byte) error {
	*c = Children{}
	if json.Unmarshal(data, &c.Tables) == nil {
		return nil
	}
	c.All, c.Owned = isWord(data, "all"), isWord(data, "owned")
	if c.IsZero() {
		return errors.New(`children must be a list of tables, such as [order_items], or "owned" or "all"`)
	}
	return nil
}

// Unlink says which foreign keys may set their columns to NULL or their default when a row leaves.
type Unlink struct {
	All bool
	// Keys lists single keys as table(column, ...), or tables.
	Keys []string
}

// IsZero reports whether no key may be unlinked.
func (u Unlink) IsZero() bool { return !u.All && len(u.Keys) == 0 }

// MarshalJSON writes "all" or the list.
func (u Unlink) MarshalJSON() ([]byte, error) {
	if u.All {
		return json.Marshal("all")
	}
	return json.Marshal(u.Keys)
}

// UnmarshalJSON reads "all" or a list of keys.
func (u *Unlink) UnmarshalJSON(data []byte) error {
	*u = Unlink{}
	if json.Unmarshal(data, &u.Keys) == nil {
		return nil
	}
	if u.All = isWord(data, "all"); !u.All {
		return errors.New(`unlink must be a list of keys, such as ["reviews(last_build_id)"], or "all"`)
	}
	return nil
}

func isWord(data []byte, word string) bool {
	var text string
	return json.Unmarshal(data, &text) == nil && strings.EqualFold(strings.TrimSpace(text), word)
}

// KeyName is an entry of children or unlink: a table, and the columns of one of its foreign keys if it names one.
type KeyName struct {
	Table   TableName
	Columns []string
}

// ParseKeyName reads table, schema.table or table(column, ...).
func ParseKeyName(text string) (key KeyName, err error) {
	table, columns, hasColumns := cutUnquoted(text, '(')
	if key.Table, err = ParseTableName(table); err != nil || !hasColumns {
		return key, err
	}
	errForm := fmt.Errorf("%.200q does not name a key: write table(column), or table(column, column) in quotes", text)
	columns, closed := strings.CutSuffix(strings.TrimSpace(columns), ")")
	if !closed {
		return key, errForm
	}
	for more := true; more; {
		var column string
		column, columns, more = cutUnquoted(columns, ',')
		parts, err := SplitName(column)
		if err != nil || len(parts) != 1 {
			return key, errForm
		}
		key.Columns = append(key.Columns, parts[0])
	}
	return key, nil
}

// cutUnquoted is strings.Cut for a separator outside double quotes.
func cutUnquoted(text string, separator byte) (before, after string, found bool) {
	quoted := false
	for i := range len(text) {
		if text[i] == '"' {
			quoted = !quoted
		} else if text[i] == separator && !quoted {
			return text[:i], text[i+1:], true
		}
	}
	return text, "", false
}

// String spells the key so that ParseKeyName reads it back.
func (k KeyName) String() string {
	if len(k.Columns) == 0 {
		return k.Table.String()
	}
	spelled := make([]string, len(k.Columns))
	for i, column := range k.Columns {
		spelled[i] = Spell(column)
	}
	return k.Table.String() + "(" + strings.Join(spelled, ", ") + ")"
}
