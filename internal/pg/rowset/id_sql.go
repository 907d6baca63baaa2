package rowset

import (
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// IDBytes is SQL for the ID of a row with a key, as a bytea.
func IDBytes(key []model.Column) string {
	return strings.Join(pg.Each(key, func(c model.Column) string { return "convert_to(concat(" + pg.Ident(c.Name) + "), 'UTF8')" }), ` || '\x00'::bytea || `)
}
