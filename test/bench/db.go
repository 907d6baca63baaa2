package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

// DB is a trial's database, on one connection.
type DB struct {
	Name, URL string
	conn      *pgx.Conn
	t         *Trial
}

// database makes a database that is dropped, with its slots, when the trial ends.
func (t *Trial) database(server *pgserver.Server, template string) *DB {
	name := fmt.Sprintf("trial_%d_%s", t.lab.trials, template)
	create := "CREATE DATABASE " + name + " TEMPLATE " + template
	if server.Binaries.Version >= 15 {
		create += " STRATEGY file_copy"
	}
	admin := t.connect(server, "postgres")
	admin.Exec(create)
	t.Cleanup(func() {
		admin.Exec("SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = '" + name + "'")
		admin.Exec("DROP DATABASE " + name + " WITH (FORCE)")
	})
	return t.connect(server, name)
}

func (t *Trial) connect(server *pgserver.Server, name string) *DB {
	conn, err := pg.Connect(t.Ctx, server.URL(name), pg.Settings{"application_name": "bench"})
	t.Check(err)
	t.Cleanup(func() { pg.Close(conn) })
	return &DB{Name: name, URL: server.URL(name), conn: conn, t: t}
}

// Load replaces t.Source with a copy of the data of that name, which fill makes on first use.
func (t *Trial) Load(name string, fill func(*DB)) {
	if !t.lab.templates[name] {
		t.Source.Exec("DROP DATABASE IF EXISTS " + name)
		t.Source.Exec("CREATE DATABASE " + name)
		template := t.connect(t.lab.source, name)
		fill(template)
		template.Exec("VACUUM (FREEZE, ANALYZE)")
		t.Check(template.conn.Close(t.Ctx))
		t.lab.templates[name] = true
	}
	t.Source = t.database(t.lab.source, name)
}

// Value runs SQL and returns its rows as psql -At prints them.
func (db *DB) Value(sql string) string {
	results, err := db.conn.PgConn().Exec(db.t.Ctx, sql).ReadAll()
	if err != nil {
		db.t.Check(fmt.Errorf("%w, in: %s", err, sql))
	}
	return pgserver.Print(results...)
}

// Exec runs SQL.
func (db *DB) Exec(sql string) { db.Value(sql) }

// Number runs a query for one number.
func (db *DB) Number(sql string) float64 {
	number, err := strconv.ParseFloat(db.Value(sql), 64)
	db.t.Check(err)
	return number
}

// Await polls until a query returns true.
func (db *DB) Await(sql string) {
	ctx, cancel := context.WithTimeout(db.t.Ctx, trialTimeout/3)
	defer cancel()
	for db.Value(sql) != "t" {
		if ctx.Err() != nil {
			db.t.Check(fmt.Errorf("%w, waiting for: %s", ctx.Err(), sql))
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// Digest counts rows and sums their hashes. rows is what follows FROM.
func (db *DB) Digest(columns, rows string) string {
	return db.Value("SELECT count(*), sum(hash_record_extended(ROW(" + columns + "), 0)) FROM " + rows)
}
