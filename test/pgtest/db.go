package pgtest

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

// DB is one test's database. Each call opens its own connection, so it is safe for
// concurrent use and outlasts a restart of the server.
type DB struct {
	Name   string
	URL    string // connects as the superuser
	Server Server
	t      testing.TB
}

var databases atomic.Int64

// Database makes an empty database, which is dropped with its slots when the test ends.
func (s Server) Database(t testing.TB, options ...string) *DB {
	t.Helper()
	name := fmt.Sprintf("test_%d", databases.Add(1))
	create := "CREATE DATABASE " + name + " TEMPLATE template0 " + strings.Join(options, " ")
	if s.Version() >= 15 {
		create += " STRATEGY file_copy" // The default writes WAL that every other test's slot must read.
	}
	_, err := s.Query(t.Context(), "postgres", create)
	Must(t, err)
	t.Cleanup(func() { s.drop(t, name) })
	return &DB{Name: name, URL: s.URL(name), Server: s, t: t}
}

func (s Server) drop(t testing.TB, name string) {
	Eventually(t, "the test's database is dropped", func() bool {
		// Dropping a database drops its slots too, once their senders have gone.
		_, _ = s.Query(context.Background(), "postgres", "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '"+name+"'")
		_, err := s.Query(context.Background(), "postgres", "DROP DATABASE "+name+" WITH (FORCE)")
		return pg.Code(err) != pg.ObjectInUse // Any other failure means that the test stopped its server.
	})
}

// On is the same database on a standby or a clone.
func (db *DB) On(s Server) *DB { return &DB{Name: db.Name, URL: s.URL(db.Name), Server: s, t: db.t} }

// URLAs connects as another role. Roles belong to the server, so lead their names with db.Name.
func (db *DB) URLAs(role string) string {
	return strings.Replace(db.URL, "//postgres@", "//"+role+"@", 1)
}

// Connect opens a connection that is closed when the test ends.
func (db *DB) Connect() *pgx.Conn {
	db.t.Helper()
	conn, err := pg.Connect(db.t.Context(), db.URL, nil)
	Must(db.t, err)
	db.t.Cleanup(func() { pg.Close(conn) })
	return conn
}

// Try runs SQL and returns its rows as psql -At prints them. Without arguments the SQL may hold
// several statements, which then share a transaction.
func (db *DB) Try(sql string, args ...any) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	defer cancel()
	conn, err := pg.Connect(ctx, db.URL, pg.Settings{"application_name": "pgtest", "row_security": "on"})
	if err != nil {
		return "", err
	}
	defer pg.Close(conn)
	if len(args) == 0 {
		results, err := conn.PgConn().Exec(ctx, sql).ReadAll()
		return pgserver.Print(results...), err
	}
	statement, err := conn.Prepare(ctx, "", sql)
	if err != nil {
		return "", err
	}
	var query pgx.ExtendedQueryBuilder
	if err := query.Build(conn.TypeMap(), statement, args); err != nil {
		return "", err
	}
	result := conn.PgConn().ExecPrepared(ctx, "", query.ParamValues, query.ParamFormats, nil).Read()
	return pgserver.Print(result), result.Err
}

// Value is Try, and fails the test on an error.
func (db *DB) Value(sql string, args ...any) string {
	db.t.Helper()
	out, err := db.Try(sql, args...)
	if err != nil {
		db.t.Fatalf("%v\nin: %s", err, sql)
	}
	return out
}

// HasICU reports whether the server was built with ICU. PostgreSQL 16 and later list the ICU collation "unicode"
// even without it, so this looks for one that only ICU provides.
func (db *DB) HasICU() bool {
	db.t.Helper()
	return db.Value(`SELECT EXISTS (SELECT FROM pg_collation WHERE collname = 'und-x-icu')`) == "t"
}

// Exec runs SQL, and fails the test on an error.
func (db *DB) Exec(sql string, args ...any) {
	db.t.Helper()
	db.Value(sql, args...)
}

// Expect checks what a query prints now.
func (db *DB) Expect(sql, want string) {
	db.t.Helper()
	if got := db.Value(sql); got != want {
		db.t.Errorf("%s\n got: %s\nwant: %s", sql, got, want)
	}
}

// Await waits until a query prints want. An error, such as a table not yet made, counts as not yet.
func (db *DB) Await(sql, want string) {
	db.t.Helper()
	var got string
	var err error
	if !poll(func() bool { got, err = db.Try(sql); return err == nil && got == want }) {
		db.t.Fatalf("after %s: %s\n got: %s (error: %v)\nwant: %s", patience, sql, got, err, want)
	}
}

// patience is generous because a passing test never uses it up.
const patience = 90 * time.Second

// Eventually waits until done reports true, and otherwise fails the test, naming what it waited for.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !poll(done) {
		t.Fatalf("waited %s in vain until %s", patience, what)
	}
}

func poll(done func() bool) bool {
	deadline := time.Now().Add(patience)
	for pause := 10 * time.Millisecond; !done(); pause = min(pause*3/2, 250*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}
