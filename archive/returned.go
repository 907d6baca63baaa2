package archive

import (
	"context"
	"fmt"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// A row that has left the source can come back without the stream saying so: with a dump, a disk snapshot, or a partition
// that is attached. It is the same row, so its copy in cold is hidden, and the view shows it once.

// hideReturned hides one identical cold row, the latest, for each staged row that the live table is about to gain.
func (tx *Tx) hideReturned(ctx context.Context, t Table, d difference) error {
	if err := tx.noteReturned(ctx, t, d); err != nil {
		return err
	}
	if t.Shape.Keyless() {
		return tx.run(ctx, t.hideCopiesSQL(fmt.Sprintf("SELECT %s, count(*), timestamptz 'infinity' FROM (%s) AS w GROUP BY 1",
			rowset.Archive.Digest("", t.Shape.Active()), d.missing), "true"))
	}
	return tx.hideTwins(ctx, t, fmt.Sprintf("(%s)", d.missing), "EXISTS (SELECT FROM "+t.Cold()+")")
}

// hideCopiesSQL hides the latest copies of returned rows, among the cold rows that meet a condition. returned is a query
// with three columns: a row's digest, how many copies to hide, and the time before which they must have been archived.
func (t Table) hideCopiesSQL(returned, where string) string {
	return fmt.Sprintf(`
		WITH back (digest, copies, before) AS MATERIALIZED (%[1]s),
		twins AS (
			SELECT _stow_id, copies, row_number() OVER (PARTITION BY digest ORDER BY _stow_id DESC) AS n
			FROM (SELECT _stow_id, _stow_archived_at, %[2]s AS digest FROM %[3]s WHERE NOT _stow_hidden AND %[4]s) AS c JOIN back USING (digest)
			WHERE EXISTS (SELECT FROM back) AND _stow_archived_at < before
		)
		UPDATE %[3]s SET _stow_hidden = true
		WHERE EXISTS (SELECT FROM %[3]s) AND EXISTS (SELECT FROM twins) AND _stow_id IN (SELECT _stow_id FROM twins WHERE n <= copies)`,
		returned, rowset.Archive.Digest("", t.Shape.Active()), t.Cold(), where)
}

// keyDigest digests what tells a table's rows apart.
func (t Table) keyDigest() string {
	if t.Shape.Keyless() {
		return rowset.Archive.Digest("", t.Shape.Active())
	}
	return rowset.Archive.Digest("", t.Shape.KeyColumns())
}

// noteReturned records the staged rows that live is about to gain and cold has no copy of, if the table has tiered rows.
func (tx *Tx) noteReturned(ctx context.Context, t Table, d difference) error {
	var tiered bool
	if err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pgstow.tier_files WHERE table_id = $1)`, t.ID).Scan(&tiered); err != nil || !tiered {
		return err
	}
	return tx.run(ctx, fmt.Sprintf(`
		WITH back AS MATERIALIZED (SELECT %[2]s AS digest, %[3]s AS key_digest, count(*) AS copies FROM (%[4]s) AS w GROUP BY 1, 2),
		twins AS (
			SELECT %[2]s AS digest, count(*) AS copies FROM %[5]s
			WHERE EXISTS (SELECT FROM back) AND NOT _stow_hidden AND %[3]s IN (SELECT key_digest FROM back) GROUP BY 1
		)
		INSERT INTO pgstow.returned (table_id, digest, key_digest, copies)
		SELECT %[1]d, digest, key_digest, back.copies - coalesce(twins.copies, 0) FROM back LEFT JOIN twins USING (digest)
		WHERE back.copies > coalesce(twins.copies, 0)`,
		t.ID, rowset.Archive.Digest("", t.Shape.Active()), t.keyDigest(), d.missing, t.Cold()))
}

// HideTieredReturns hides the copies of the rows that have come back after they were tiered.
// untier must move the tiered rows that meet a condition to the cold table.
func (w *Writer) HideTieredReturns(ctx context.Context, t Table, untier func(where string) error) error {
	var latest *string
	err := w.Do(ctx, func(tx *Tx) error {
		return tx.QueryRow(ctx, `SELECT max(noted_at)::text FROM pgstow.returned WHERE table_id = $1`, t.ID).Scan(&latest)
	})
	if err != nil || latest == nil {
		return t.failed("look for returned rows of", err)
	}
	// Rows that are noted meanwhile wait for the next time.
	noted := fmt.Sprintf("pgstow.returned AS r WHERE r.table_id = %d AND r.noted_at <= %s", t.ID, pg.Literal(*latest))
	candidates := fmt.Sprintf("%s IN (SELECT r.key_digest FROM %s)", t.keyDigest(), noted)
	if err := untier(candidates); err != nil {
		return err
	}
	return t.failed("hide the returned rows of", w.Do(ctx, func(tx *Tx) error {
		returned := "SELECT r.digest, sum(r.copies), max(r.noted_at) FROM " + noted + " GROUP BY 1"
		return tx.run(ctx, t.hideCopiesSQL(returned, candidates), "DELETE FROM "+noted)
	}))
}

// HideMoved hides the rows that were deleted within the last day and are live again unchanged. Moving rows from
// one partition to another, as out of a default partition, reaches the stream as such deletes and inserts.
func (tx *Tx) HideMoved(ctx context.Context, t Table) error {
	if t.Shape.Keyless() {
		return nil // An identical row may be another row. The stream pairs those of one transaction.
	}
	return t.failed("hide the moved rows of", tx.hideTwins(ctx, t, t.Live(), "c._stow_state = 'deleted' AND c._stow_archived_at > now() - interval '1 day'"))
}

// hideTwins hides, for each of some rows with a key, the latest identical cold row that meets a condition on the alias c.
func (tx *Tx) hideTwins(ctx context.Context, t Table, rows, where string) error {
	active, key := t.Shape.Active(), t.Shape.KeyColumns()
	return tx.run(ctx, fmt.Sprintf(`
		WITH twins AS MATERIALIZED (
			SELECT DISTINCT ON (%[1]s) c.tableoid AS part, c.ctid AS at FROM %[2]s AS r JOIN %[3]s AS c ON %[4]s
			WHERE NOT c._stow_hidden AND %[5]s AND %[6]s = %[7]s ORDER BY %[1]s, c._stow_id DESC
		)
		UPDATE %[3]s AS c SET _stow_hidden = true FROM twins WHERE c.tableoid = twins.part AND c.ctid = twins.at`,
		pg.Names("c.", key), rows, t.Cold(), rowset.Archive.SameKey("r.", "c.", key), where,
		rowset.Archive.Digest("r.", active), rowset.Archive.Digest("c.", active)))
}
