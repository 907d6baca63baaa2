package link

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Follow brings the link in line with the mirrored tables, their columns and their grants. Without a link it does
// nothing, and where nothing has changed it only reads. A table with a problem does not stop the others.
func (l Link) Follow(ctx context.Context) (tables []Table, err error) {
	if _, linked, err := l.settings(ctx, l.Source); !linked {
		return nil, err
	}
	err = l.exclusively(ctx, func(conn database) error {
		settings, linked, err := l.settings(ctx, conn)
		if !linked {
			return err
		}
		tables, err = (&follower{Link: l, Settings: settings, conn: conn}).follow(ctx)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("update the link of source %s: %w", l.Name, err)
	}
	return tables, nil
}

// follower is one pass over a link.
type follower struct {
	Link
	Settings
	conn database
	// record, if set, takes the statements for the source, and neither database is changed.
	record *[]string
	// schemas has, for each of the link's schemas that this pass has seen to, why it cannot be used, or nil.
	schemas map[string]error
	// archiveDefault is the archive database's own collation.
	archiveDefault collation
}

func (f *follower) change(ctx context.Context, statements ...string) error {
	if f.record != nil {
		*f.record = append(*f.record, statements...)
		return nil
	}
	return run(ctx, f.conn, statements...)
}

// wanted is a table that should have a foreign one.
type wanted struct {
	mirror archive.Table
	local  localTable
}

func (f *follower) follow(ctx context.Context) ([]Table, error) {
	mirrors, err := archive.Tables(ctx, f.Archive, f.Name)
	if err != nil {
		return nil, err
	}
	existing, err := f.foreignTables(ctx)
	if err != nil {
		return nil, err
	}
	if f.archiveDefault, err = defaultCollation(ctx, f.Archive); err != nil {
		return nil, err
	}
	all, tables, err := f.choose(ctx, mirrors, existing)
	if err != nil {
		return nil, err
	}
	views := pg.Each(all, func(w wanted) string { return viewName(w.mirror) })
	// Tables go first, since another may now have the name of one.
	for _, old := range existing {
		if slices.Contains(views, old.View) {
			continue
		}
		if err := f.withdraw(ctx, old); err != nil {
			tables = append(tables, Table{Table: old.name().String(), Problem: "it is no longer linked, but cannot be dropped: " + err.Error() + detail(err)})
		}
	}
	f.schemas = map[string]error{}
	for _, w := range all {
		table := Table{Table: w.local.name().String()}
		name, err := f.followTable(ctx, w, existing)
		if _, refused := errors.AsType[RefusalError](err); err != nil && !refused && pg.Code(err) == "" {
			return nil, fmt.Errorf("link %s: %w", table.Table, err)
		} else if err != nil {
			table.Problem = err.Error() + detail(err)
		} else {
			table.Foreign = name.String()
		}
		tables = append(tables, table)
	}
	if f.record != nil {
		return tables, nil
	}
	return tables, f.dropViews(ctx, views)
}

// choose sorts the mirrored tables into those to link, and those that are refused.
func (f *follower) choose(ctx context.Context, mirrors []archive.Table, existing []foreignTable) (all []wanted, refused []Table, err error) {
	for _, mirror := range mirrors {
		if mirror.State == model.Dropped || mirror.State == model.Detached {
			continue
		}
		local, found, err := readLocal(ctx, f.conn, mirror.Shape.OID)
		linked := slices.ContainsFunc(existing, func(t foreignTable) bool { return t.View == viewName(mirror) })
		switch {
		case err != nil:
			return nil, nil, fmt.Errorf("describe %s: %w", mirror.Name, err)
		case !found:
		case local.RowSecurity:
			refused = append(refused, Table{Table: local.name().String(), Problem: "it has row security, which a foreign table cannot enforce"})
		case mirror.CopiedTo != nil && !linked:
			refused = append(refused, Table{Table: local.name().String(), Problem: "it will be linked once its first copy is done"})
		default:
			all = append(all, wanted{mirror, local})
		}
	}
	return all, refused, nil
}

// withdraw drops a foreign table. Its grants go first and by themselves, in case a view of the application's keeps it.
func (f *follower) withdraw(ctx context.Context, old foreignTable) error {
	if err := f.change(ctx, regrant("SELECT", pg.Table(old.name()), old.Grants, nil)...); err != nil {
		return err
	}
	return f.change(ctx, "DROP FOREIGN TABLE "+pg.Table(old.name()))
}

func (f *follower) followTable(ctx context.Context, w wanted, existing []foreignTable) (model.TableName, error) {
	name, columns := model.TableName{Schema: f.schemaFor(w.local.Schema), Name: w.local.Name}, w.columns()
	var old foreignTable
	if at := slices.IndexFunc(existing, func(t foreignTable) bool { return t.View == viewName(w.mirror) }); at >= 0 {
		old = existing[at]
	}
	// What the application has revoked goes at once, whatever else fails.
	kept := slices.DeleteFunc(slices.Clone(old.Grants), func(g grant) bool { return !slices.Contains(w.grants(columns), g) })
	if err := f.change(ctx, regrant("SELECT", pg.Table(old.name()), old.Grants, kept)...); err != nil {
		return name, err
	}
	if _, seen := f.schemas[name.Schema]; !seen {
		f.schemas[name.Schema] = f.followSchema(ctx, name.Schema, w.local.SchemaGrants)
	}
	if err := f.schemas[name.Schema]; err != nil {
		return name, err
	}
	if f.record == nil {
		if err := f.followView(ctx, w.mirror, columns); err != nil {
			return name, err
		}
	}
	statements, inPlace := old.become(name, columns)
	if !inPlace {
		statements, kept = append(statements, f.createTable(name, w.mirror, columns)...), nil
	}
	return name, f.change(ctx, append(statements, regrant("SELECT", pg.Table(name), kept, w.grants(columns))...)...)
}

// followSchema makes one of the link's schemas, and lets in exactly those who may use the application's.
func (f *follower) followSchema(ctx context.Context, schema string, want []grant) error {
	var ours bool
	var have []grant
	err := f.conn.QueryRow(ctx, `
		SELECT obj_description(n.oid, 'pg_namespace') IS NOT DISTINCT FROM $2, `+schemaGrants+` FROM pg_namespace n WHERE nspname = $1`,
		schema, f.marker()).Scan(&ours, &have)
	name := pg.Ident(schema)
	var statements []string
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		statements = []string{"CREATE SCHEMA " + name, "COMMENT ON SCHEMA " + name + " IS " + pg.Literal(f.marker())}
	case err != nil:
		return err
	case !ours:
		return refuse("the source already has a schema %s, which pgstow did not make", model.Spell(schema))
	}
	return f.change(ctx, append(statements, regrant("USAGE", "SCHEMA "+name, have, want)...)...)
}
