package model

import (
	"encoding/json"
	"errors"
	"strings"
)

// Children is either every table that references a policy's table, at any depth, or a list.
type Children struct {
	All    bool
	Tables []string
}

// IsZero reports whether the policy has no children.
func (c Children) IsZero() bool { return !c.All && len(c.Tables) == 0 }

// MarshalJSON writes "all" or the list.
func (c Children) MarshalJSON() ([]byte, error) {
	if c.All {
		return json.Marshal("all")
	}
	return json.Marshal(c.Tables)
}

// UnmarshalJSON reads "all" or a list of tables.
func (c *Children) UnmarshalJSON(data []byte) error {
	*c = Children{}
	if json.Unmarshal(data, &c.Tables) == nil {
		return nil
	}
	var word string
	if json.Unmarshal(data, &word) != nil || !strings.EqualFold(word, "all") {
		return errors.New(`children must be a list of tables, such as [order_items], or "all"`)
	}
	c.All = true
	return nil
}
