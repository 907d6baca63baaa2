// Package tiertest makes an archived table whose history a test can date as it likes.
package tiertest

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/test/pgtest"
)

// Archive is an archive database with the storage of one table, app.events. An empty table events in
// the same database gives it its shape.
type Archive struct {
	*pgtest.DB
	tier.Keeper
	Pool *pgxpool.Pool
	// Moved adds up what Keeper.Done was told.
	Moved  int64
	Writer *archive.Writer
	t      testing.TB
}

// New makes the table with the given columns; one named at becomes its age column. With no store, it tiers to a folder.
func New(t testing.TB, store *model.ObjectStore, columns string) *Archive {
	t.Helper()
	a := &Archive{DB: pgtest.Archive(t), t: t}
	if store == nil {
		store = &model.ObjectStore{URL: "file://" + t.TempDir()}
	}
	var err error
	a.Pool, err = archive.Open(t.Context(), a.URL, 4)
	a.Must(err)
	t.Cleanup(a.Pool.Close)
	a.Writer, err = archive.TakeLease(t.Context(), a.Pool, "app", archive.Owner{})
	a.Must(err)
	t.Cleanup(a.Writer.Close)
	a.Keeper = tier.Keeper{
		Files: tier.Files{DB: a.Pool, Store: store},
		Write: func(ctx context.Context, work func(pgx.Tx) error) error {
			return a.Writer.Do(ctx, func(tx *archive.Tx) error { return work(tx) })
		},
		Permit: func(context.Context) error { return nil },
		Done:   func(rows int64) { a.Moved += rows },
	}
	a.reshape("CREATE TABLE events ("+columns+")", func(tx *archive.Tx, shape model.Shape) (err error) {
		a.Table, err = tx.Create(t.Context(), model.TableName{Schema: "public", Name: "events"}, "events", shape)
		if _, dated := shape.Column("at"); dated && err == nil {
			err = tx.IndexAge(t.Context(), &a.Table, "at")
		}
		return err
	})
	return a
}

// Must fails the test on an error.
func (a *Archive) Must(err error) {
	a.t.Helper()
	if err != nil {
		a.t.Fatal(err)
	}
}

func (a *Archive) reshape(ddl string, follow func(*archive.Tx, model.Shape) error) {
	a.t.Helper()
	ctx := a.t.Context()
	a.Exec(ddl)
	var oid uint32
	a.Must(a.Pool.QueryRow(ctx, `SELECT 'events'::regclass::oid`).Scan(&oid))
	tables, err := catalog.Describe(ctx, a.Pool, "", []uint32{oid})
	a.Must(err)
	a.Must(a.Writer.Do(ctx, func(tx *archive.Tx) error {
		if err := follow(tx, tables[oid].Shape); err != nil {
			return err
		}
		return tx.Save(ctx, a.Table)
	}))
}

// Alter changes the table, and has the archive follow.
func (a *Archive) Alter(change string) {
	a.t.Helper()
	a.reshape("ALTER TABLE events "+change, func(tx *archive.Tx, shape model.Shape) (err error) {
		a.Table, err = tx.Migrate(a.t.Context(), a.Table, shape, 0)
		return err
	})
}

// Day is noon, UTC, on the nth day of 2024.
func Day(n int) time.Time { return time.Date(2024, time.January, n, 12, 0, 0, 0, time.UTC) }

// Add puts a query's rows in the cold table, as archived at that time.
func (a *Archive) Add(at time.Time, query string) {
	a.t.Helper()
	a.Exec(`SELECT pgstow.open_partition($1, $2)`, a.Table.ID, at)
	a.Exec(fmt.Sprintf(`
		WITH added AS (INSERT INTO %s (_stow_state, _stow_archived_at, _stow_lsn, %s) SELECT 'archived', $1, 1, * FROM (%s) q RETURNING 1)
		UPDATE pgstow.partitions SET entered = entered + (SELECT count(*) FROM added) WHERE starts <= $1 AND $1 < ends`,
		a.Table.Cold(), pg.Names("", a.Table.Shape.Active()), query), at)
}

// Tier moves the rows archived before that time.
func (a *Archive) Tier(before time.Time) {
	a.t.Helper()
	a.Must(a.Move(a.t.Context(), before))
}

// EveryType has a column for each way that values are stored or spelled, and EveryValue has awkward rows for it.
const (
	EveryType = `id bigint PRIMARY KEY, at timestamptz, small smallint, flag boolean, price numeric(12,2), wide numeric(30,6), free numeric,
		f4 real, f8 float8, day date, local timestamp, u uuid, raw bytea, doc jsonb, loose json, "Odd ""Name" text, padded char(4),
		bits bit(3), span interval, numbers int[], words text[], place point, net inet, during tstzrange, cash money`
	EveryValue = `SELECT (jsonb_populate_record(NULL::events, v)).* FROM jsonb_array_elements($$[
		{"id": 1, "at": "2020-02-29 01:02:03.000456+00", "small": -7, "flag": true, "price": 19.90, "wide": -123456789012345678901.000001,
		 "free": "1.500", "f4": 0.1, "f8": 1e-300, "day": "2020-02-29", "local": "2020-02-29 23:59:59", "u": "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
		 "raw": "\\x00ff", "doc": {"n": 12345678901234567890.10}, "loose": [1], "Odd \"Name": "=1+1,\n\"<b>\\", "padded": "ab", "bits": "101",
		 "span": "-1 year 2 days", "numbers": [[1, null], [3, 4]], "words": ["a b", "NULL", null, "", "q\"\\{,}"], "place": "(1,2)",
		 "net": "10.0.0.1/8", "during": "[2020-01-01,)", "cash": "3.50"},
		{"id": 9223372036854775807, "at": "infinity", "price": "NaN", "wide": "NaN", "free": "-Infinity", "f4": "NaN", "f8": "-Infinity",
		 "day": "0044-03-15 BC", "local": "294276-01-01", "raw": "\\x", "Odd \"Name": "", "numbers": []},
		{"id": -3}]$$) v`
)

// Rebuild takes in the files of the store that the archive does not know.
func (a *Archive) Rebuild(forgetMissing bool) (tier.Rebuilt, error) {
	result, err := tier.Rebuild{Keeper: a.Keeper, AddRetired: a.Writer.AddRetired, ForgetMissing: forgetMissing}.Run(a.t.Context())
	var reread error
	a.Table, reread = archive.ReadTable(a.t.Context(), a.Pool, a.Table.ID)
	a.Must(reread)
	return result, err
}

// Rename gives the archive's table another name. The empty table that gives it its shape keeps its own.
func (a *Archive) Rename(name model.TableName) {
	a.t.Helper()
	a.Must(a.Writer.Do(a.t.Context(), func(tx *archive.Tx) error {
		if err := tx.Rename(a.t.Context(), &a.Table, name); err != nil {
			return err
		}
		return tx.Save(a.t.Context(), a.Table)
	}))
}

// Sibling makes another table of the source. Set Table to it to add and to tier its rows.
func (a *Archive) Sibling(name, columns string) (t archive.Table) {
	a.t.Helper()
	ctx := a.t.Context()
	a.Exec("CREATE TABLE " + name + " (" + columns + ")")
	var oid uint32
	a.Must(a.Pool.QueryRow(ctx, `SELECT $1::text::regclass::oid`, name).Scan(&oid))
	tables, err := catalog.Describe(ctx, a.Pool, "", []uint32{oid})
	a.Must(err)
	a.Must(a.Writer.Do(ctx, func(tx *archive.Tx) (err error) {
		t, err = tx.Create(ctx, model.TableName{Schema: "public", Name: name}, name, tables[oid].Shape)
		return err
	}))
	return t
}
