package link

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgstow/pgstow/internal/pg"
)

// Remove drops all that the link made but the extension. It drops nothing of the application's, and so fails
// while one of its views depends on a foreign table.
func (l Link) Remove(ctx context.Context, admin *pgx.Conn) error {
	if _, err := l.standing(ctx, admin); err != nil {
		return err
	}
	settings, linked, err := l.settings(ctx, admin)
	if err != nil {
		return err
	}
	if linked { // From here on no worker makes the tables again.
		if err := run(ctx, admin, l.comment(Settings{})); pg.Code(err) == insufficientPrivilege {
			return refuse("remove the foreign server: %v; pass --as with the role that made the link", err)
		} else if err != nil {
			return fmt.Errorf("remove the foreign server: %w", err)
		}
	}
	err = l.exclusively(ctx, func(conn database) error {
		statements, err := l.dropTables(ctx, conn)
		if err != nil {
			return err
		}
		return run(ctx, conn, statements...)
	})
	if err != nil {
		err = fmt.Errorf("remove the foreign tables, so the link stays: %w%s", err, detail(err))
		if linked {
			return errors.Join(err, run(context.WithoutCancel(ctx), admin, l.comment(settings)))
		}
		return err
	}
	if err := run(ctx, admin, l.dropServer()...); err != nil {
		return fmt.Errorf("remove the foreign server: %w", err)
	}
	return l.dropViews(ctx, nil)
}

// PrintRemoval gives a script that does on the source what Remove would, and changes nothing.
func (l Link) PrintRemoval(ctx context.Context) (string, error) {
	statements, err := l.dropTables(ctx, l.Source)
	return "-- Run this on the source, as a superuser. Then run link --remove, which also drops the views in the archive.\n" +
		script(statements, l.dropServer()), err
}

func (l Link) dropServer() []string {
	server := pg.Ident(l.server())
	return []string{"DROP USER MAPPING IF EXISTS FOR PUBLIC SERVER " + server, "DROP SERVER IF EXISTS " + server}
}

func (l Link) dropTables(ctx context.Context, db pg.Querier) (statements []string, err error) {
	err = db.QueryRow(ctx, `
		SELECT ARRAY(SELECT format('DROP FOREIGN TABLE %s.%I', c.relnamespace::regnamespace, c.relname)
		             FROM pg_foreign_table f JOIN pg_class c ON c.oid = f.ftrelid JOIN pg_foreign_server s ON s.oid = f.ftserver WHERE s.srvname = $1)
		    || ARRAY(SELECT format('DROP SCHEMA %I', nspname) FROM pg_namespace WHERE obj_description(oid, 'pg_namespace') = $2)`,
		l.server(), l.marker()).Scan(&statements)
	if err != nil {
		return nil, fmt.Errorf("list the foreign tables: %w", err)
	}
	return statements, nil
}

// detail is the part of a server's error that names the objects at fault, or libpq's reason.
func detail(err error) string {
	if fault, ok := errors.AsType[*pgconn.PgError](err); ok && fault.Detail != "" {
		return ": " + fault.Detail
	}
	return ""
}
