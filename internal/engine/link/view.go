package link

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

const viewSchema = "pgstow_link"

func viewName(t archive.Table) string { return fmt.Sprint("table_", t.ID) }

// viewNote is a view's comment.
type viewNote struct {
	// Digest stands for the statements that made the view.
	Digest string `json:"digest"`
	// Fills is by column ID. It is kept here because the source forgets such a default when it rewrites the table.
	Fills map[int]fill `json:"fills"`
}

// fill is the default that a new column gave the table's rows, and would have given those that left before.
type fill struct {
	Value  string    `json:"value"`
	Before time.Time `json:"before"`
}

// followView makes the view that a foreign table reads. It is built on the table's own view, so the archive
// carries it through changes of type as it does any user's.
func (f *follower) followView(ctx context.Context, t archive.Table, columns []column) error {
	view := pg.Ident(viewSchema, viewName(t))
	var comment string
	if err := f.Archive.QueryRow(ctx, `SELECT coalesce(obj_description(to_regclass($1), 'pg_class'), '')`, view).Scan(&comment); err != nil {
		return fmt.Errorf("look for the link's view in the archive: %w", err)
	}
	note := viewNote{Fills: map[int]fill{}}
	_ = json.Unmarshal([]byte(comment), &note) // A view without a note is made again.
	if err := f.noteFills(ctx, t, columns, note.Fills); err != nil {
		return err
	}
	statements := f.viewStatements(t, columns, note.Fills)
	sum := digest(strings.Join(statements, ";"))
	if sum == note.Digest {
		return nil
	}
	note.Digest = sum
	text, _ := json.Marshal(note) // Strings and times always marshal.
	if err := run(ctx, f.Archive, append(statements, "COMMENT ON VIEW "+view+" IS "+pg.Literal(string(text)))...); err != nil {
		return fmt.Errorf("make its view in the archive, whose server must have the collations of its columns: %w", err)
	}
	return nil
}

func (f *follower) noteFills(ctx context.Context, t archive.Table, columns []column, fills map[int]fill) error {
	for _, c := range columns {
		if _, noted := fills[c.stored.ID]; noted || c.Fill == nil || c.stored.AddedAfter == 0 || c.stored.Replaces != 0 {
			continue
		}
		found := fill{Value: *c.Fill}
		err := f.Archive.QueryRow(ctx, `SELECT coalesce(min(_stow_archived_at), now()) FROM `+t.Cold()+` WHERE _stow_id > $1`, c.stored.AddedAfter).Scan(&found.Before)
		if err != nil {
			return fmt.Errorf("find the rows that are older than column %s: %w", c.Name, err)
		}
		fills[c.stored.ID] = found
	}
	return nil
}

// viewStatements keep the retired columns in the view, for the moment until the foreign table has followed.
// Without ctid a write would fail while it is planned, with an error that does not say that the table is read-only.
func (f *follower) viewStatements(t archive.Table, columns []column, fills map[int]fill) []string {
	view, reader := pg.Ident(viewSchema, viewName(t)), pg.Ident(f.Reader)
	statements := []string{"SET LOCAL lock_timeout = '1s'", "CREATE SCHEMA IF NOT EXISTS " + viewSchema}
	selected := pg.Join(t.Shape.Columns, func(stored model.Column) string {
		value := pg.Ident(stored.Name)
		if old, filled := fills[stored.ID]; filled {
			value = fmt.Sprintf("coalesce(%s, CASE WHEN _stow_archived_at < %s THEN %s::%s END)",
				value, pg.Literal(old.Before.UTC().Format(time.RFC3339Nano)), pg.Literal(old.Value), stored.Type)
		}
		at := slices.IndexFunc(columns, func(c column) bool { return c.stored.ID == stored.ID })
		if at >= 0 && columns[at].Order != nil && *columns[at].Order != f.archiveDefault && collatable(stored) {
			statements = append(statements, columns[at].Order.create())
			value += " COLLATE " + columns[at].Order.name()
		}
		return value + " AS " + remoteName(stored.ID)
	})
	return append(statements, "DROP VIEW IF EXISTS "+view,
		fmt.Sprintf("CREATE VIEW %s AS SELECT %s, NULL::tid AS ctid FROM %s WHERE _stow_state <> 'deleted'", view, selected, t.View()),
		"GRANT USAGE ON SCHEMA "+viewSchema+" TO "+reader, "GRANT SELECT ON "+view+" TO "+reader)
}

// collatable leaves out the types that the archive lacks, on which postgres_fdw sends no filter.
func collatable(c model.Column) bool {
	return !c.AsText && slices.Contains([]uint32{pgtype.TextOID, pgtype.VarcharOID, pgtype.BPCharOID,
		pgtype.TextArrayOID, pgtype.VarcharArrayOID, pgtype.BPCharArrayOID}, c.OID)
}

// dropViews drops the source's views but for some.
func (l Link) dropViews(ctx context.Context, keep []string) error {
	var statements []string
	err := l.Archive.QueryRow(ctx, `
		SELECT ARRAY(SELECT format('DROP VIEW %I.%I', schemaname, viewname) FROM pg_views JOIN pgstow.mirrors ON viewname = 'table_' || id
		             WHERE schemaname = $1 AND source = $2 AND viewname <> ALL (coalesce($3::text[], '{}')))`, viewSchema, l.Name, keep).Scan(&statements)
	if err != nil || len(statements) == 0 {
		return err
	}
	if err := run(ctx, l.Archive, append([]string{"SET LOCAL lock_timeout = '1s'"}, statements...)...); err != nil {
		return fmt.Errorf("drop the link's views in the archive: %w", err)
	}
	return nil
}
