// Package replication is the source's side of the mirror: publication, slot, first copy and the stream.
package replication

import (
	"context"
	"crypto/sha256"
	"fmt"
	"regexp"
	"sync/atomic"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/semaphore"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Source is an open source database.
type Source struct {
	// Pool gives up any lock wait within half a second.
	Pool *pgxpool.Pool
	// Name is the name of the slot and of the publication, and the prefix of pgstow's marks in the WAL.
	Name string
	// Version is server_version_num.
	Version int

	url, encoding string
	// readers limits long reads, so that the pool keeps a connection to watch their locks.
	readers *semaphore.Weighted
	// convertUntil is the position up to which the stream converts text to UTF-8 itself.
	convertUntil atomic.Uint64
	zone         atomic.Pointer[string]
}

const (
	poolSize = 12
	// spareConnections are those beside the pool: the stream's, and one that lasts a moment.
	spareConnections = 2
	// LeastConnections is how many connections a role must be allowed on a source.
	LeastConnections = 3 + spareConnections
)

// Open connects to a source. It changes nothing there.
func Open(ctx context.Context, source model.Source) (*Source, error) {
	pool, err := pg.PoolWithin(ctx, source.URL, poolSize, spareConnections, pg.Settings{"lock_timeout": "400ms"})
	if err != nil {
		return nil, fmt.Errorf("reach source %s: %w", source.Name, err)
	}
	s := &Source{Pool: pool, url: source.URL, readers: semaphore.NewWeighted(int64(max(pool.Config().MaxConns-2, 1)))}
	var (
		database string
		slots    []string
	)
	prefix := fmt.Sprintf("pgstow_%.40s_", source.Name)
	err = pool.QueryRow(ctx, `
		SELECT current_database(), current_setting('server_version_num')::int, current_setting('server_encoding'),
		       ARRAY(SELECT slot_name::text FROM pg_replication_slots WHERE database = current_database() AND slot_name ~ $1)`,
		"^"+regexp.QuoteMeta(prefix)+"[0-9a-f]{8}$").Scan(&database, &s.Version, &s.encoding, &slots)
	if err != nil {
		pool.Close()
		return nil, fmt.Errorf("reach source %s: %w", source.Name, err)
	}
	// Slot names are shared by a server's databases, so the database is part of this one.
	sum := sha256.Sum256([]byte(source.Name + "\x00" + database))
	s.Name = fmt.Sprintf("%s%x", prefix, sum[:4])
	// A database that was renamed keeps its slot. Where the source's name was cut short, the slot may be another source's.
	if len(slots) == 1 && len(source.Name) < 40 {
		s.Name = slots[0]
	}
	return s, nil
}

// Close ends the source's connections.
func (s *Source) Close() { s.Pool.Close() }

// The marks that pgstow writes to the WAL.
const (
	markOurs      = "ours"
	markBarrier   = "barrier"
	markUnchanged = "unchanged"
)

func (s *Source) markSQL(mark string) string {
	return fmt.Sprintf("pg_logical_emit_message(true, %s, %s)", pg.Literal(s.Name), pg.Literal(mark))
}

// MarkSQL is a statement that tells the stream that the rest of its transaction is pgstow's own.
func (s *Source) MarkSQL() string { return "SELECT " + s.markSQL(markOurs) }

// MarkUnchangedSQL is a statement that tells the stream that the updates in the rest of its transaction change no value.
func (s *Source) MarkUnchangedSQL() string { return "SELECT " + s.markSQL(markUnchanged) }

// Barrier returns a position that lies after every commit so far, and makes the stream hurry there.
func (s *Source) Barrier(ctx context.Context) (lsn uint64, err error) {
	if err := s.Pool.QueryRow(ctx, "SELECT "+s.markSQL(markBarrier)+" - '0/0'").Scan(&lsn); err != nil {
		return 0, fmt.Errorf("mark the source's WAL: %w", err)
	}
	return lsn, nil
}

// Zone is the time zone that the source gives a session which does not choose one.
func (s *Source) Zone(ctx context.Context) (zone string, err error) {
	if known := s.zone.Load(); known != nil {
		return *known, nil
	}
	config, err := pg.Plain(s.url)
	if err != nil {
		return "", err
	}
	conn, err := pgconn.ConnectConfig(ctx, &config.ConnConfig.Config)
	if err != nil {
		return "", fmt.Errorf("read the source's time zone: %w", err)
	}
	defer pg.Close(conn)
	zone = conn.ParameterStatus("TimeZone")
	s.zone.Store(&zone)
	return zone, nil
}

func lsnText(lsn uint64) string { return pglogrepl.LSN(lsn).String() }

// CheckShutdown fails while the source refuses new sessions because it waits for the open ones to end.
func (s *Source) CheckShutdown(ctx context.Context) error {
	const cannotConnectNow = "57P03"
	conn, err := pg.Connect(ctx, s.url, nil)
	if pg.Code(err) == cannotConnectNow {
		return fmt.Errorf("the source is shutting down: %w", err)
	}
	if conn != nil {
		pg.Close(conn)
	}
	return nil
}

// OID finds a table by name. It is zero if there is none.
func (s *Source) OID(ctx context.Context, name model.TableName) (oid uint32, err error) {
	err = s.Pool.QueryRow(ctx, `SELECT coalesce(to_regclass($1)::oid, 0)`, pg.Table(name)).Scan(&oid)
	return oid, err
}
