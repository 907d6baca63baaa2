package replication

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
)

// Slot is the state of the source's slot, and of the source around it.
type Slot struct {
	Exists, Invalidated bool
	// Confirmed is what the slot has been told; Restart, the oldest WAL that it holds; Head, the end of the WAL.
	Confirmed, Restart, Head uint64
	// Room is how much more WAL may be written before the slot is invalidated, or -1 for no limit.
	Room int64
	// Publication changes when the publication is dropped or its options are edited. It is empty without one.
	Publication string
	// Now is the source's time.
	Now time.Time
	// StandbyNames is synchronous_standby_names.
	StandbyNames string
}

// ErrSlotMoved means that the slot no longer continues from the archive's checkpoint.
var ErrSlotMoved = errors.New("the replication slot was dropped, invalidated or advanced by someone else")

// Continues reports whether the slot can deliver everything after lsn.
func (s Slot) Continues(lsn uint64) bool { return s.Exists && !s.Invalidated && s.Confirmed <= lsn }

// ErrWouldBeStandby means that streaming would let commits count as replicated once only pgstow has them.
var ErrWouldBeStandby = errors.New("synchronous_standby_names matches pgstow, which would then stand in for a synchronous standby")

var standbyName = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,()]+`)

// WouldBeStandby reports whether the source would take our stream for a synchronous standby.
func (s Slot) WouldBeStandby() bool {
	return slices.ContainsFunc(standbyName.FindAllString(s.StandbyNames, -1), func(name string) bool {
		name = strings.Trim(name, `"`)
		return name == "*" || strings.EqualFold(name, pg.ApplicationName)
	})
}

// Slot reads the state of the slot.
func (s *Source) Slot(ctx context.Context) (slot Slot, err error) {
	err = s.Pool.QueryRow(ctx, `
		SELECT r.slot_name IS NOT NULL,
		       coalesce(r.wal_status = 'lost' OR to_jsonb(r) ->> 'invalidation_reason' IS NOT NULL, false),
		       coalesce(r.confirmed_flush_lsn - '0/0', 0), coalesce(r.restart_lsn - '0/0', 0), pg_current_wal_flush_lsn() - '0/0',
		       coalesce(r.safe_wal_size, -1),
		       coalesce((SELECT concat(oid, ':', xmin) FROM pg_publication WHERE pubname = $1), ''), now(),
		       current_setting('synchronous_standby_names')
		FROM (SELECT) AS always LEFT JOIN pg_replication_slots r ON r.slot_name = $1`, s.Name).
		Scan(&slot.Exists, &slot.Invalidated, &slot.Confirmed, &slot.Restart, &slot.Head, &slot.Room, &slot.Publication, &slot.Now, &slot.StandbyNames)
	if err != nil {
		return slot, fmt.Errorf("read the replication slot: %w", err)
	}
	return slot, nil
}

// evict ends whatever session holds the slot or a copy of it, such as that of an owner that froze.
func (s *Source) evict(ctx context.Context) error {
	errActive := fmt.Errorf("another session keeps using the replication slot %s", s.Name)
	schedule := retry.Schedule{First: 10 * time.Millisecond, Longest: 50 * time.Millisecond, Patience: 10 * time.Second}
	return schedule.Do(ctx, func(err error) bool { return errors.Is(err, errActive) }, func() error {
		tag, err := s.Pool.Exec(ctx, `
			SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots
			WHERE (slot_name = $1 OR temporary AND starts_with(slot_name, $1 || '_')) AND active_pid IS NOT NULL`, s.Name)
		if err != nil || tag.RowsAffected() == 0 {
			return err
		}
		return errActive
	})
}

// Drop removes the slot and the publication, if they exist.
func (s *Source) Drop(ctx context.Context) error {
	if err := s.evict(ctx); err != nil {
		return fmt.Errorf("free the replication slot %s: %w", s.Name, err)
	}
	if _, err := s.Pool.Exec(ctx, `SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = $1`, s.Name); err != nil {
		return fmt.Errorf("drop the replication slot %s: %w", s.Name, err)
	}
	if err := s.alter(ctx, "DROP PUBLICATION IF EXISTS "+pg.Ident(s.Name)); err != nil {
		return fmt.Errorf("drop the publication %s: %w", s.Name, err)
	}
	return nil
}

// Create makes an empty publication and then the slot, which waits for the transactions now open.
// A slot older than its publication would fail for good.
func (s *Source) Create(ctx context.Context) error {
	options, failover := "publish_via_partition_root = true", ""
	if s.Version >= 170000 {
		failover = ", failover => true"
	}
	if s.Version >= 180000 {
		options += ", publish_generated_columns = stored"
	}
	if err := s.alter(ctx, fmt.Sprintf("CREATE PUBLICATION %s WITH (%s)", pg.Ident(s.Name), options)); err != nil {
		return fmt.Errorf("create the publication: %w", err)
	}
	conn, err := pg.Connect(ctx, s.url, pg.Settings{"lock_timeout": "0"}) // Nothing queues behind this wait.
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	if _, err := conn.Exec(ctx, `SELECT pg_create_logical_replication_slot($1, 'pgoutput'`+failover+`)`, s.Name); err != nil {
		return fmt.Errorf("create the replication slot: %w", err)
	}
	return nil
}
