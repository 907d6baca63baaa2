// Package page holds the parameters of a collection's route. They stand apart because huma reads
// an embedded struct only if its name is exported.
package page

import (
	"encoding/base64"
	"strings"
)

const format = "1:"

// Query asks for one page.
type Query struct {
	Limit  int    `query:"limit" minimum:"1" maximum:"1000" default:"100"`
	Cursor string `query:"cursor" maxLength:"2000" doc:"next_cursor of the page before"`
}

// After is the key of the last item on the page before, or empty for the first page.
func (q Query) After() (key string, ok bool) {
	raw, err := base64.RawURLEncoding.DecodeString(q.Cursor)
	key, ok = strings.CutPrefix(string(raw), format)
	return key, q.Cursor == "" || err == nil && ok
}

// Cursor leads to the items that follow a key.
func Cursor(key string) string { return base64.RawURLEncoding.EncodeToString([]byte(format + key)) }
