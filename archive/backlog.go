package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
)

// Defer stores changes for a table that is being copied, compared or migrated. They commit with the
// checkpoint, so the stream goes on for the other tables.
func (a *Applier) Defer(t Table, changes []change.Change) error {
	data, err := change.Encode(changes)
	if err != nil {
		return t.failed("buffer changes to", err)
	}
	xids := change.Ours(changes, change.Delete)
	closes := &rowArrays{rows: len(xids)}
	closes.add(pgtype.Int8OID, "bigint", func(i int) []byte { return int8Bytes(xids[i]) })
	a.queue(fmt.Sprintf(`INSERT INTO pgstow.backlog (table_id, closes, changes) VALUES (%d, $1, $2)`, t.ID), closes.params[0], data)
	return nil
}

// BacklogEnd is the number of a table's last deferred segment, or zero when it has none.
func BacklogEnd(ctx context.Context, db pg.Querier, t Table) (seq int64, err error) {
	err = db.QueryRow(ctx, `SELECT coalesce(max(seq), 0) FROM pgstow.backlog WHERE table_id = $1`, t.ID).Scan(&seq)
	return seq, t.failed("read the backlog of", err)
}

// Segment is a stretch of deferred changes.
type Segment struct {
	Seq     int64
	Changes []change.Change
	// joined lists the Seq of each earlier segment whose changes are in this one.
	joined []int64
}

// A busy table gets a segment for each of the stream's commits. Replayed one by one, they would cost more than
// they did to store, and the backlog would grow. NextRun therefore joins them, within these limits.
const (
	joinedSegments = 500
	joinedBytes    = 4 << 20
)

// NextSegment reads the first segment numbered above after and up to until. Its Seq is zero if there is none.
func (tx *Tx) NextSegment(ctx context.Context, t Table, after, until int64) (Segment, error) {
	return tx.readSegments(ctx, t, after, until, 1)
}

// NextRun is NextSegment, joined with the segments after it for as long as the table keeps its shape.
func (tx *Tx) NextRun(ctx context.Context, t Table, after, until int64) (Segment, error) {
	return tx.readSegments(ctx, t, after, until, joinedSegments)
}

func (tx *Tx) readSegments(ctx context.Context, t Table, after, until int64, most int) (s Segment, err error) {
	rows, _ := tx.Query(ctx, `
		SELECT seq, changes FROM (
			SELECT seq, changes, sum(octet_length(changes)) OVER (ORDER BY seq) AS bytes, row_number() OVER (ORDER BY seq) AS n
			FROM (SELECT seq, changes FROM pgstow.backlog WHERE table_id = $1 AND seq > $2 AND seq <= $3 ORDER BY seq LIMIT $4) AS next
		) AS sized WHERE n = 1 OR bytes <= $5 ORDER BY seq`, t.ID, after, until, most, joinedBytes)
	defer rows.Close()
	for rows.Next() {
		var (
			seq  int64
			data []byte
		)
		if err := rows.Scan(&seq, &data); err != nil {
			return s, t.failed("read the backlog of", err)
		}
		changes, err := change.Decode(data)
		if err != nil {
			return s, t.failed("read the backlog of", err)
		}
		if s.Seq != 0 {
			if len(changes) == 0 || len(s.Changes) == 0 || !changes[0].Relation.Equal(s.Changes[0].Relation) {
				break
			}
			for i := range changes {
				changes[i].Relation = s.Changes[0].Relation
			}
			s.joined = append(s.joined, s.Seq)
		}
		s.Seq, s.Changes = seq, append(s.Changes, changes...)
	}
	rows.Close()
	return s, t.failed("read the backlog of", rows.Err())
}

// KeepSegment leaves a segment with only the changes that it now lists.
func (tx *Tx) KeepSegment(ctx context.Context, t Table, s Segment) error {
	gone := s.joined
	if len(s.Changes) == 0 {
		gone = append(slices.Clip(gone), s.Seq)
	}
	_, err := tx.Exec(ctx, `DELETE FROM pgstow.backlog WHERE table_id = $1 AND seq = ANY($2)`, t.ID, gone)
	if err != nil || len(s.Changes) == 0 {
		return t.failed("shorten the backlog of", err)
	}
	data, err := change.Encode(s.Changes)
	if err != nil {
		return t.failed("shorten the backlog of", err)
	}
	_, err = tx.Exec(ctx, `UPDATE pgstow.backlog SET changes = $3, closes = $4 WHERE table_id = $1 AND seq = $2`,
		t.ID, s.Seq, data, change.Ours(s.Changes, change.Delete))
	return t.failed("shorten the backlog of", err)
}

// ErrRejected means that the archive refuses some value among the changes. None of them was applied.
var ErrRejected = errors.New("the archive rejects a change")

// Apply applies changes that share one relation, as Applier.Apply does. The transaction survives
// ErrShape and ErrRejected.
func (tx *Tx) Apply(ctx context.Context, target Target, changes []change.Change) (exact bool, err error) {
	err = pgx.BeginFunc(ctx, tx, func(pgx.Tx) error {
		a := &Applier{pipeline: pipeline{conn: tx.Conn().PgConn(), opening: []string{byKey}}, fromBacklog: true}
		if exact, err = a.Apply(ctx, target, changes); err != nil {
			return err
		}
		a.queue(anyPlan)
		return a.flush(ctx)
	})
	if code := pg.Code(err); pg.Rejected(err) && !strings.HasPrefix(code, "42") {
		err = fmt.Errorf("%w (SQLSTATE %s)", ErrRejected, code)
	}
	return exact, err
}
