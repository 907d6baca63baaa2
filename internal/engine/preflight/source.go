package preflight

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/mirror"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/replication"
)

// server is what the source's settings and our role there allow.
type server struct {
	role, database, walLevel, encoding   string
	replicates, creates, readsStats      bool
	bounded, hasStandby, hasOurWalsender bool
	marksWAL                             bool
	freeSlots, freeSenders               int
}

func (c *check) readServer(ctx context.Context) (s server, err error) {
	err = c.source.Pool.QueryRow(ctx, `
		SELECT current_user, current_database(), current_setting('wal_level'), current_setting('server_encoding'),
		       (SELECT rolsuper OR rolreplication FROM pg_roles WHERE rolname = current_user)
		           OR EXISTS (SELECT FROM pg_roles WHERE rolname = 'rds_replication' AND pg_has_role(oid, 'USAGE')),
		       has_database_privilege(current_database(), 'CREATE'), pg_has_role('pg_read_all_stats', 'USAGE'),
		       current_setting('max_slot_wal_keep_size') <> '-1',
		       EXISTS (SELECT FROM pg_stat_replication WHERE application_name <> $1),
		       EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $2 AND active),
		       current_setting('max_replication_slots')::int - (SELECT count(*) FROM pg_replication_slots),
		       current_setting('max_wal_senders')::int - (SELECT count(*) FROM pg_stat_replication),
		       (SELECT bool_and(has_function_privilege(oid, 'EXECUTE')) FROM pg_proc WHERE proname = 'pg_logical_emit_message')`, pg.ApplicationName, c.source.Name).
		Scan(&s.role, &s.database, &s.walLevel, &s.encoding, &s.replicates, &s.creates, &s.readsStats, &s.bounded, &s.hasStandby,
			&s.hasOurWalsender, &s.freeSlots, &s.freeSenders, &s.marksWAL)
	return s, err
}

func (c *check) checkSource(ctx context.Context) error {
	s, err := c.readServer(ctx)
	if err != nil {
		return err
	}
	slot, err := c.source.Slot(ctx)
	if err != nil {
		return err
	}
	connections, err := pg.ConnectionLimit(ctx, c.source.Pool)
	if err != nil {
		return err
	}
	role := pg.Ident(s.role)
	for _, rule := range []struct {
		broken             bool
		severity           model.Severity
		code, message, fix string
	}{
		{s.walLevel != "logical", model.Error, "wal_level", "wal_level is " + s.walLevel + " on the source",
			"ALTER SYSTEM SET wal_level = logical; then restart the source"},
		{s.freeSlots < 1 && !slot.Exists, model.Error, "slots", "the source has no free replication slot",
			"raise max_replication_slots by 3 and restart the source, or drop an unused slot"},
		{s.freeSenders < 1 && !s.hasOurWalsender, model.Error, "senders", "the source has no free WAL sender",
			"raise max_wal_senders and restart the source"},
		{!s.replicates, model.Error, "privileges", "role " + s.role + " lacks REPLICATION on the source", "ALTER ROLE " + role + " REPLICATION;"},
		{!s.creates, model.Error, "privileges", "role " + s.role + " cannot create a publication on the source",
			"GRANT CREATE ON DATABASE " + pg.Ident(s.database) + " TO " + role + ";"},
		{!s.marksWAL, model.Error, "privileges", "role " + s.role + " cannot call pg_logical_emit_message, by which pgstow marks its own transactions",
			"GRANT EXECUTE ON FUNCTION pg_logical_emit_message (each of its forms) TO " + role + ";"},
		{connections < replication.LeastConnections, model.Error, "connection_limit",
			fmt.Sprintf("the connection limit of role %s on the source is %d, and pgstow needs %d", s.role, connections, replication.LeastConnections),
			"ALTER ROLE " + role + " CONNECTION LIMIT 20; and raise the database's limit if it has one"},
		{slot.WouldBeStandby(), model.Error, "synchronous_standby_names", replication.ErrWouldBeStandby.Error(),
			"list the real standbys by name in synchronous_standby_names, without * or pgstow"},
		{!s.bounded, model.Warning, "max_slot_wal_keep_size", "max_slot_wal_keep_size is unbounded, so a long outage of pgstow could fill the source's disk",
			"ALTER SYSTEM SET max_slot_wal_keep_size = '50GB'; SELECT pg_reload_conf(); (choose a size that the disk can spare)"},
		{s.hasStandby && !s.readsStats, model.Warning, "standby_lag", "role " + s.role + " cannot read the standbys' lag, so max_replica_lag has no effect",
			"GRANT pg_read_all_stats TO " + role + ";"},
		{s.encoding == "SQL_ASCII", model.Warning, "encoding", "the source's encoding is SQL_ASCII: text in it that is not valid UTF-8 stops the mirror of its table",
			"convert such values to UTF-8, or move the database to a real encoding"},
	} {
		if rule.broken {
			c.add(rule.severity, rule.code, rule.fix, "%s", rule.message)
		}
	}
	if c.archive == nil {
		return nil
	}
	if s.replicates && s.walLevel == "logical" && s.freeSenders > 0 {
		if id, err := c.source.Identify(ctx); c.failed("source", err) {
			return nil
		} else if problem := mirror.Mismatch(c.spec.Source.Name, c.checkpoint, id, slot); problem != nil {
			c.refuse(problem)
		}
	}
	return c.checkPair(ctx, s)
}

// checkPair tells one database from two by whether an advisory lock taken in one shows in the other.
func (c *check) checkPair(ctx context.Context, s server) error {
	return c.source.Pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		key := rand.Int64() // It only has to differ from others' keys.
		if _, err := conn.Exec(ctx, `SELECT pg_advisory_lock($1)`, key); err != nil {
			return err
		}
		var (
			free     bool
			encoding string
		)
		if err := c.archive.QueryRow(ctx, `SELECT pg_try_advisory_xact_lock($1), current_setting('server_encoding')`, key).Scan(&free, &encoding); err != nil {
			return err
		}
		if !free {
			c.add(model.Error, "same_database", "CREATE DATABASE history; and point archive at it, best on another server",
				"the source is its own archive database")
		} else if encoding != "UTF8" && encoding != s.encoding {
			c.add(model.Error, "encoding", "CREATE DATABASE history ENCODING 'UTF8' TEMPLATE template0; and point archive at it",
				"the archive's encoding, %s, cannot hold every character of the source's, %s", encoding, s.encoding)
		}
		_, err := conn.Exec(ctx, `SELECT pg_advisory_unlock($1)`, key)
		return err
	})
}
