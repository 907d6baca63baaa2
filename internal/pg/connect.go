// Package pg opens PostgreSQL connections that all print and parse values alike, and quotes SQL.
package pg

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgxpool"
)

// ApplicationName is fixed, so that a DBA can keep it out of synchronous_standby_names.
const ApplicationName = "pgstow"

// Settings are run-time parameters for a connection.
type Settings map[string]string

// pinned overrides whatever a database, role or URL sets, since rows are compared by content.
var pinned = Settings{
	"application_name":                    ApplicationName,
	"client_encoding":                     "UTF8",
	"datestyle":                           "ISO, YMD",
	"intervalstyle":                       "postgres",
	"timezone":                            "UTC",
	"extra_float_digits":                  "3",
	"bytea_output":                        "hex",
	"lc_monetary":                         "C",
	"xmloption":                           "content",
	"array_nulls":                         "on",
	"standard_conforming_strings":         "on",
	"quote_all_identifiers":               "off",
	"row_security":                        "off",
	"synchronous_commit":                  "on",
	"default_transaction_isolation":       "read committed",
	"default_transaction_read_only":       "off",
	"statement_timeout":                   "0",
	"idle_session_timeout":                "0",
	"idle_in_transaction_session_timeout": "0",
	"jit":                                 "off",
}

// Querier is a connection, a pool or a transaction.
type Querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// Plain parses a connection string and pins nothing. With several hosts it finds the primary.
func Plain(url string) (*pgxpool.Config, error) {
	config, _, err := parse(url)
	if err != nil {
		return nil, err
	}
	conn := config.ConnConfig
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = 10 * time.Second
	}
	otherHost := func(f *pgconn.FallbackConfig) bool { return f.Host != conn.Host || f.Port != conn.Port }
	if conn.ValidateConnect == nil && slices.ContainsFunc(conn.Fallbacks, otherHost) {
		conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsPrimary
	}
	conn.RuntimeParams["application_name"] = ApplicationName
	// A statement whose context ends is cancelled on the server too, so that it frees its locks.
	conn.BuildContextWatcherHandler = func(c *pgconn.PgConn) ctxwatch.Handler {
		return &pgconn.CancelRequestContextWatcherHandler{Conn: c, DeadlineDelay: time.Second}
	}
	// Tables change shape under us, so no plan or result description is kept between statements.
	conn.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
	return config, nil
}

// Config parses a connection string, pins the settings that shape values, and adds extra.
func Config(url string, extra Settings) (*pgxpool.Config, error) {
	config, err := Plain(url)
	if err != nil {
		return nil, err
	}
	params := config.ConnConfig.RuntimeParams
	maps.DeleteFunc(params, func(name, _ string) bool { return pinned[strings.ToLower(name)] != "" })
	maps.Copy(params, pinned)
	maps.Copy(params, extra)
	config.ConnConfig.AfterConnect = liftTransactionTimeout
	return config, nil
}

// liftTransactionTimeout pins a setting that servers before PostgreSQL 17 would refuse at login.
func liftTransactionTimeout(ctx context.Context, conn *pgconn.PgConn) error {
	var major int
	if _, err := fmt.Sscanf(conn.ParameterStatus("server_version"), "%d", &major); err != nil || major < 17 {
		return nil
	}
	return conn.Exec(ctx, "SET transaction_timeout = 0").Close()
}

// Connect opens one connection with the pinned settings.
func Connect(ctx context.Context, url string, extra Settings) (*pgx.Conn, error) {
	config, err := Config(url, extra)
	if err != nil {
		return nil, err
	}
	return pgx.ConnectConfig(ctx, config.ConnConfig)
}

// Close ends a connection, and waits only briefly for a server that does not answer.
func Close(conn interface{ Close(context.Context) error }) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // The socket is closed either way.
}

// Pool makes a pool of up to size connections with the pinned settings. It connects on first use.
func Pool(url string, size int32, extra Settings) (*pgxpool.Pool, error) {
	config, err := Config(url, extra)
	if err != nil {
		return nil, err
	}
	config.MaxConns = size
	config.MaxConnIdleTime = time.Minute
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, fmt.Errorf("make a connection pool: %w", err)
	}
	return pool, nil
}

// Code is the SQLSTATE of a server's error, or empty for any other error.
func Code(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// The SQLSTATEs that pgstow acts on.
const (
	InvalidBytes     = "22021"
	Untranslatable   = "22P05"
	UniqueViolation  = "23505"
	LockNotAvailable = "55P03"
	Deadlock         = "40P01"
	UndefinedTable   = "42P01"
	UndefinedObject  = "42704"
	ObjectInUse      = "55006"
)

// Contended reports whether a statement gave up waiting for a lock.
func Contended(err error) bool { return Code(err) == LockNotAvailable || Code(err) == Deadlock }

// Rejected reports whether the server refused a statement for its text or its data, so that
// trying it again is useless. Lost connections, lock waits and full disks are not rejections.
func Rejected(err error) bool {
	code := Code(err)
	return code != "" && slices.Contains([]string{"0A", "21", "22", "23", "2B", "3F", "42", "54", "P0"}, code[:2])
}
