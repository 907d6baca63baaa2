package pg

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// Origin is a replication origin with which pgstow tags its own writes, so that a subscription with
// origin = none does not receive them. Only one session at a time can use it.
type Origin struct{ name string }

// mayTag is true when the role may use origins, and something other than pgstow could be reading the database's changes.
const mayTag = `
	SELECT (SELECT bool_and(has_function_privilege(oid, 'EXECUTE')) FROM pg_proc
	        WHERE pronamespace = 'pg_catalog'::regnamespace AND proname IN ('pg_replication_origin_create', 'pg_replication_origin_drop',
	            'pg_replication_origin_session_setup', 'pg_replication_origin_session_reset', 'pg_replication_origin_xact_setup'))
	   AND (EXISTS (SELECT FROM pg_publication WHERE pubname <> $1)
	        OR EXISTS (SELECT FROM pg_replication_slots WHERE database = current_database() AND slot_name <> $1 AND NOT temporary))`

// OpenOrigin makes an origin for one job of the slot's owner. It is nil if nobody would see the tag, or the role may not set one.
// An origin takes one of the server's few replication states, so it exists only while its job runs.
func OpenOrigin(ctx context.Context, conn *pgx.Conn, slot, job string) (*Origin, error) {
	var wanted bool
	if err := conn.QueryRow(ctx, mayTag, slot).Scan(&wanted); err != nil {
		return nil, fmt.Errorf("look for the source's other subscribers: %w", err)
	}
	if !wanted {
		return nil, nil
	}
	o := &Origin{slot + "_" + job}
	_, err := conn.Exec(ctx, `SELECT pg_replication_origin_create($1) WHERE NOT EXISTS (SELECT FROM pg_replication_origin WHERE roname = $1)`, o.name)
	if err != nil {
		return nil, fmt.Errorf("make the replication origin %s: %w", o.name, err)
	}
	if _, err := conn.Exec(ctx, `SELECT pg_replication_origin_session_setup($1), pg_replication_origin_session_reset()`, o.name); err != nil {
		o.Close(ctx, conn)
		return nil, fmt.Errorf("use the replication origin %s, without which the source's other subscribers would lose these rows too "+
			"(raise max_replication_slots, or from PostgreSQL 18 max_active_replication_origins): %w", o.name, err)
	}
	return o, nil
}

// TagSQL tags the session's writes until Untag. Without the time, readers of the WAL would date the commit in the year 2000.
func (o *Origin) TagSQL() string {
	return fmt.Sprintf("SELECT pg_replication_origin_session_setup(%s); SELECT pg_replication_origin_xact_setup('0/0', clock_timestamp())", Literal(o.name))
}

// Untag frees the origin after the transaction has ended. It closes a connection that it cannot untag.
func (*Origin) Untag(ctx context.Context, conn *pgconn.PgConn) {
	if err := conn.Exec(ctx, "SELECT pg_replication_origin_session_reset()").Close(); err != nil {
		Close(conn)
	}
}

// Close drops the origin, which may be nil. One that is left behind is used again by the next job, or dropped by DropOrigins.
func (o *Origin) Close(ctx context.Context, db Querier) {
	if o == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	_, _ = db.Exec(ctx, `SELECT pg_replication_origin_drop($1)`, o.name)
}

// DropOrigins drops the origins that jobs of a slot's owner left behind.
func DropOrigins(ctx context.Context, db Querier, slot string) error {
	var left []string
	err := db.QueryRow(ctx, `SELECT ARRAY(SELECT roname FROM pg_replication_origin WHERE starts_with(roname, $1))`, slot+"_").Scan(&left)
	if err == nil && len(left) > 0 {
		_, err = db.Exec(ctx, `SELECT pg_replication_origin_drop(name) FROM unnest($1::text[]) AS name`, left)
	}
	if err != nil {
		return fmt.Errorf("drop pgstow's replication origins: %w", err)
	}
	return nil
}
