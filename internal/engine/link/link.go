// Package link gives a source database a foreign table for each mirrored one, which shows what that table
// would have had pgstow removed nothing.
//
// A link is a postgres_fdw server on the source, whose comment has the link's Settings. Everything else
// follows from it: Follow makes a view in the archive and a foreign table on the source for each table, and
// keeps their columns and grants in step. The view names its columns by their IDs, so a rename on either
// side never breaks a read. Nothing depends on the application's tables.
package link

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// database is a pool, a connection or a transaction.
type database interface {
	pg.Querier
	Begin(ctx context.Context) (pgx.Tx, error)
}

// Link is one source's link, whether or not it exists yet.
type Link struct {
	Name string
	// Source is reached as pgstow's own role, which owns the schemas and the foreign tables.
	Source, Archive *pgxpool.Pool
}

// Settings are stored on the source as JSON.
type Settings struct {
	Version int `json:"pgstow_link"`
	// Schema takes the tables of public. Those of another schema go in Schema__name.
	Schema string `json:"schema"`
	// Reader is the archive's role that may read the views.
	Reader string `json:"reader"`
}

const settingsVersion = 1

// Table says what became of one mirrored table.
type Table struct {
	Table string `json:"table"`
	// Foreign is the foreign table. It is empty if there is none, and then Problem says why.
	Foreign string `json:"foreign_table,omitempty"`
	Problem string `json:"problem,omitempty"`
}

// RefusalError means that a link cannot be made as it was asked for. Nothing was changed.
type RefusalError string

func (e RefusalError) Error() string { return string(e) }

func refuse(format string, args ...any) error { return RefusalError(fmt.Sprintf(format, args...)) }

func (l Link) server() string { return shorten("pgstow_" + l.Name) }

// marker is the comment by which the link knows its own schemas.
func (l Link) marker() string { return "The history of source " + l.Name + ", kept by pgstow link." }

func (s Settings) schemaFor(local string) string {
	if local == "public" {
		return s.Schema
	}
	return shorten(s.Schema + "__" + local)
}

// shorten fits a name into an identifier, with a hash in place of what is cut.
func shorten(name string) string {
	if len(name) <= model.MaxNameBytes {
		return name
	}
	suffix := "_" + digest(name)
	return strings.ToValidUTF8(name[:model.MaxNameBytes-len(suffix)], "") + suffix
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", sum[:6])
}

// settings reads the link's settings, and reports false if there is no link. A server counts only if its
// owner could have made the link's schemas, since it decides who may read the archive.
func (l Link) settings(ctx context.Context, db pg.Querier) (s Settings, linked bool, err error) {
	var comment string
	err = db.QueryRow(ctx, `
		SELECT coalesce(obj_description(oid, 'pg_foreign_server'), '') FROM pg_foreign_server
		WHERE srvname = $1 AND has_database_privilege(srvowner, current_database(), 'CREATE')`, l.server()).Scan(&comment)
	if err != nil && !errors.Is(err, pgx.ErrNoRows) {
		return s, false, fmt.Errorf("look for the link of source %s: %w", l.Name, err)
	}
	if linked = json.Unmarshal([]byte(comment), &s) == nil && s.Version > 0; s.Version > settingsVersion {
		return s, false, fmt.Errorf("the link of source %s has format %d and this pgstow knows only up to %d: upgrade pgstow", l.Name, s.Version, settingsVersion)
	}
	return s, linked, nil
}

// exclusively runs work on one connection to the source, while no one else changes the link. Each change is a
// transaction of its own, so no foreign table stays locked while the archive is asked for anything.
func (l Link) exclusively(ctx context.Context, work func(database) error) error {
	const linkLock = 1885827970
	conn, err := l.Source.Acquire(ctx)
	if err != nil {
		return fmt.Errorf("reach source %s: %w", l.Name, err)
	}
	defer conn.Release()
	key := fmt.Sprintf("%d, hashtext(%s)", linkLock, pg.Literal(l.Name))
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		if _, err := conn.Exec(ctx, "RESET search_path; RESET lock_timeout; SELECT pg_advisory_unlock("+key+")"); err != nil {
			pg.Close(conn.Conn()) // The pool must not hand out a session that has the lock.
		}
	}()
	// With that search_path, the catalog's functions print every name in full.
	_, err = conn.Exec(ctx, "SET search_path = pg_catalog; SET lock_timeout = '30s'; SELECT pg_advisory_lock("+key+"); SET lock_timeout = '400ms'")
	if err != nil {
		return fmt.Errorf("wait for another change to the link: %w", err)
	}
	return work(conn)
}

// run executes statements that take no parameters. Together they are atomic.
func run(ctx context.Context, db database, statements ...string) error {
	if len(statements) == 0 {
		return nil
	}
	return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, strings.Join(statements, ";\n"))
		return err
	})
}
