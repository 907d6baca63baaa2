package link

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Request asks for a link, or for a change to one.
type Request struct {
	Schema string
	Reader Reader
	// Admin reaches the source database as a role that may create the extension and a foreign server.
	Admin *pgx.Conn
}

func (r Request) settings() Settings { return Settings{settingsVersion, r.Schema, r.Reader["user"]} }

// standing is what a request finds on the source.
type standing struct {
	// role is pgstow's own.
	role              string
	superuser, exists bool
	// options are the names of the foreign server's present options.
	options []string
}

// check refuses a request that cannot work, before anything is changed.
func (l Link) check(ctx context.Context, r Request) (s standing, err error) {
	if r.Schema == "" || len(r.Schema) > model.MaxNameBytes || strings.HasPrefix(r.Schema, "pg_") {
		return s, refuse("--schema takes a name of 1 to %d bytes that does not begin with pg_", model.MaxNameBytes)
	}
	var known bool
	if err := l.Archive.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_roles WHERE rolname = $1)`, r.Reader["user"]).Scan(&known); err != nil {
		return s, fmt.Errorf("reach the archive: %w", err)
	}
	if !known {
		return s, refuse("the archive has no role %s: make it there with CREATE ROLE %[1]s LOGIN PASSWORD '...'", model.Spell(r.Reader["user"]))
	}
	if s, err = l.standing(ctx, r.Admin); err != nil {
		return s, err
	}
	var foreign bool
	err = l.Source.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1 AND obj_description(oid, 'pg_namespace') IS DISTINCT FROM $2)`,
		r.Schema, l.marker()).Scan(&foreign)
	if err != nil {
		return s, fmt.Errorf("look for the schema %s: %w", r.Schema, err)
	}
	if foreign {
		return s, refuse("the source already has a schema %s, which pgstow did not make: choose another with --schema", model.Spell(r.Schema))
	}
	return s, nil
}

func (l Link) standing(ctx context.Context, admin *pgx.Conn) (s standing, err error) {
	const identity = `(SELECT oid FROM pg_database WHERE datname = current_database())::text || ' ' || pg_postmaster_start_time()`
	var ours, theirs string
	if err := l.Source.QueryRow(ctx, `SELECT current_user::text, `+identity).Scan(&s.role, &ours); err != nil {
		return s, fmt.Errorf("reach source %s: %w", l.Name, err)
	}
	err = admin.QueryRow(ctx, `
		SELECT `+identity+`, current_setting('is_superuser')::boolean, EXISTS (SELECT FROM pg_foreign_server WHERE srvname = $1),
		       ARRAY(SELECT option_name FROM pg_foreign_server, pg_options_to_table(srvoptions) WHERE srvname = $1)`,
		l.server()).Scan(&theirs, &s.superuser, &s.exists, &s.options)
	if err != nil {
		return s, fmt.Errorf("look for the foreign server: %w", err)
	}
	if ours != theirs {
		return s, refuse("--as reaches another database than source %s", l.Name)
	}
	return s, nil
}

// serverStatements make the foreign server, or change it, all but its user mapping.
func (l Link) serverStatements(r Request, s standing) []string {
	server, options := pg.Ident(l.server()), r.Reader.serverOptions()
	var changes []string
	for _, name := range s.options {
		if _, kept := options[name]; !kept {
			changes = append(changes, "DROP "+pg.Ident(name))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(options)) {
		verb := "ADD "
		if slices.Contains(s.options, name) {
			verb = "SET "
		}
		changes = append(changes, verb+pg.Ident(name)+" "+pg.Literal(options[name]))
	}
	return []string{
		"CREATE EXTENSION IF NOT EXISTS postgres_fdw",
		"CREATE SERVER IF NOT EXISTS " + server + " FOREIGN DATA WRAPPER postgres_fdw",
		"ALTER SERVER " + server + " OPTIONS (" + strings.Join(changes, ", ") + ")",
		l.comment(r.settings()),
		"GRANT USAGE ON FOREIGN SERVER " + server + " TO " + pg.Ident(s.role),
		"DROP USER MAPPING IF EXISTS FOR PUBLIC SERVER " + server,
	}
}

func (l Link) comment(s Settings) string {
	text, _ := json.Marshal(s) // Strings and numbers always marshal.
	return "COMMENT ON SERVER " + pg.Ident(l.server()) + " IS " + pg.Literal(string(text))
}

func (l Link) mappingStatement(options string) string {
	return "CREATE USER MAPPING FOR PUBLIC SERVER " + pg.Ident(l.server()) + " OPTIONS (" + options + ")"
}

// Create makes the link or changes it, and reads through it. If a new one does not work, it is removed again.
func (l Link) Create(ctx context.Context, r Request) ([]Table, error) {
	s, err := l.check(ctx, r)
	if err != nil {
		return nil, err
	}
	if _, _, err := l.preview(ctx, r); err != nil {
		return nil, err
	}
	err = pgx.BeginFunc(ctx, r.Admin, func(tx pgx.Tx) error {
		if err := run(ctx, tx, l.serverStatements(r, s)...); err != nil {
			return err
		}
		return runSecretly(ctx, tx, l.mappingStatement(r.Reader.mapping(s.superuser, func(name string) string { return pg.Literal(r.Reader[name]) })), s.superuser)
	})
	if pg.Code(err) == insufficientPrivilege {
		return nil, refuse("make the foreign server: %v; pass --as with a role that may, or have one run what --print writes", err)
	} else if err != nil {
		return nil, fmt.Errorf("make the foreign server: %w", err)
	}
	tables, err := l.followAndRead(ctx)
	if err != nil && !s.exists {
		return nil, errors.Join(err, l.Remove(context.WithoutCancel(ctx), r.Admin))
	}
	return tables, err
}

const insufficientPrivilege = "42501"

// runSecretly runs a statement that has a password, and keeps it out of the server's log whatever that records:
// it arrives as the data of a COPY, and an error in it loses its context.
func runSecretly(ctx context.Context, tx pgx.Tx, statement string, superuser bool) error {
	prepare := `CREATE TEMP TABLE pgstow_statement (sql text) ON COMMIT DROP`
	if superuser {
		prepare += `; SET LOCAL pg_stat_statements.track_utility = off`
	}
	if _, err := tx.Exec(ctx, prepare); err != nil {
		return err
	}
	if _, err := tx.CopyFrom(ctx, pgx.Identifier{"pg_temp", "pgstow_statement"}, []string{"sql"}, pgx.CopyFromRows([][]any{{statement}})); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `
		DO $$ BEGIN
			EXECUTE (SELECT sql FROM pg_temp.pgstow_statement);
		EXCEPTION WHEN OTHERS THEN
			RAISE EXCEPTION USING ERRCODE = SQLSTATE, MESSAGE = SQLERRM;
		END $$`)
	return err
}

func (l Link) followAndRead(ctx context.Context) ([]Table, error) {
	tables, err := l.Follow(ctx)
	if err != nil {
		return nil, err
	}
	at := slices.IndexFunc(tables, func(t Table) bool { return t.Foreign != "" })
	if at < 0 {
		return nil, fmt.Errorf("no table could be linked: %s", problems(tables))
	}
	name, _ := model.ParseTableName(tables[at].Foreign) // It was spelled to be read back.
	if _, err := l.Source.Exec(ctx, "SELECT FROM "+pg.Table(name)+" LIMIT 1"); err != nil {
		return nil, fmt.Errorf("the source's server cannot read the archive as --reader says: %w%s", err, detail(err))
	}
	return tables, nil
}

// preview gives what Follow would do on the source if the link were as requested. It refuses a link with no table.
func (l Link) preview(ctx context.Context, r Request) (tables []Table, statements []string, err error) {
	err = l.exclusively(ctx, func(conn database) (err error) {
		f := follower{Link: l, Settings: r.settings(), conn: conn, record: &statements}
		tables, err = f.follow(ctx)
		return err
	})
	switch {
	case err != nil:
		return nil, nil, err
	case len(tables) == 0:
		return nil, nil, refuse("source %s has no mirrored table yet: run pgstow once first", l.Name)
	case !slices.ContainsFunc(tables, func(t Table) bool { return t.Foreign != "" }):
		return nil, nil, refuse("no table can be linked: %s", problems(tables))
	}
	return tables, statements, nil
}

func problems(tables []Table) string {
	return strings.Join(pg.Each(tables[:min(len(tables), 5)], func(t Table) string { return t.Table + ": " + t.Problem }), "; ")
}

// Print gives a psql script that does on the source what Create would, and changes nothing. Each secret is a psql variable.
func (l Link) Print(ctx context.Context, r Request) (string, []Table, error) {
	s, err := l.check(ctx, r)
	if err != nil {
		return "", nil, err
	}
	tables, statements, err := l.preview(ctx, r)
	if err != nil {
		return "", nil, err
	}
	header := "-- Run this on the source with psql, as a superuser. pgstow makes its views in the archive at its next run.\n"
	mapping := r.Reader.mapping(true, func(name string) string {
		header += fmt.Sprintf("-- Pass the reader's %s with -v reader_%[1]s=..., while log_statement is none.\n", name)
		return ":'reader_" + name + "'"
	})
	return header + script(l.serverStatements(r, s), []string{l.mappingStatement(mapping), "SET LOCAL ROLE " + pg.Ident(s.role)}, statements), tables, nil
}

func script(parts ...[]string) string {
	return "BEGIN;\n" + strings.Join(slices.Concat(parts...), ";\n") + ";\nCOMMIT;\n"
}
