//go:build unix

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// ledgerError lists the rows that are not where the ledger says they must be.
type ledgerError []string

func (l ledgerError) Error() string {
	return fmt.Sprintf("%d rows are not accounted for:\n  %s", len(l), strings.Join(l[:min(len(l), 20)], "\n  "))
}

type entry struct {
	UID                   int64
	Table, Body           string
	Young, Deleted, InGap bool
	// GapEdits counts the row's updates during gaps.
	GapEdits int
}

type version struct{ State, Body string }

// fate says what became of a row, and whether that is allowed.
func (e entry) fate(onSource, inArchive []version) (fate string, allowed bool) {
	only := func(state string) []version { return []version{{state, e.Body}} }
	// Without a key, an update that no log holds looks like a delete and an insert.
	for i := 0; e.Table == "keyless" && i < e.GapEdits; i++ {
		if at := slices.IndexFunc(inArchive, func(v version) bool { return v.State != "live" && v.Body != e.Body }); at >= 0 {
			inArchive = slices.Delete(slices.Clone(inArchive), at, at+1)
		}
	}
	switch {
	case len(onSource) > 0:
		return "on the source", !e.Deleted && slices.Equal(onSource, only("live")) && slices.Equal(inArchive, only("live"))
	case !e.Deleted:
		return "archived", slices.Equal(inArchive, only("archived")) && (!e.Young || e.Table == "items") // Items go with their order.
	case e.InGap:
		return "deleted during a gap", len(inArchive) == 0 || len(inArchive) == 1 && inArchive[0].State != "live"
	}
	return "deleted", slices.Equal(inArchive, only("deleted"))
}

// audit lets pgstow finish, and then compares both databases with the ledger.
func (w *world) audit(ctx context.Context) error {
	drained := noComplaint(w.sourceDB, `
		SELECT 'rows are still due in ' || string_agg(DISTINCT tableoid::regclass::text, ', ')
		FROM (SELECT tableoid, at FROM events UNION ALL SELECT tableoid, at FROM orders UNION ALL
		      SELECT tableoid, at FROM keyless UNION ALL SELECT tableoid, at FROM readings) rows
		WHERE at < now()`)
	if err := until(ctx, "every due row is removed", drained); err != nil {
		return err
	}
	if err := w.recovered(ctx); err != nil {
		return err
	}
	rows, _ := w.sourceDB.Query(ctx, "SELECT uid, tbl, body, at > now(), deleted, in_gap, gap_edits FROM ledger ORDER BY uid")
	ledger, err1 := pgx.CollectRows(rows, pgx.RowToStructByPos[entry])
	onSource, err2 := versions(ctx, w.sourceDB, "'live'", "public")
	inArchive, err3 := versions(ctx, w.archiveDB, "_stow_state", "app")
	if err := cmp.Or(err1, err2, err3); err != nil {
		return err
	}
	if err := account(ledger, onSource, inArchive); err != nil {
		return err
	}
	if _, _, _, err := w.roles(ctx); err != nil {
		return err
	}
	_, err := w.members[0].command(ctx, "verify")
	return err
}

func account(ledger []entry, onSource, inArchive map[int64][]version) error {
	var wrong ledgerError
	fates := map[string]int{}
	for _, e := range ledger {
		fate, allowed := e.fate(onSource[e.UID], inArchive[e.UID])
		if fates[fate]++; !allowed {
			wrong = append(wrong, fmt.Sprintf("%+v is %v on the source and %v in the archive", e, onSource[e.UID], inArchive[e.UID]))
		}
		delete(onSource, e.UID)
		delete(inArchive, e.UID)
	}
	maps.Copy(inArchive, onSource)
	for uid, found := range inArchive {
		wrong = append(wrong, fmt.Sprintf("row %d was never committed, yet is %v", uid, found))
	}
	switch log.Printf("the ledger has %d rows: %v", len(ledger), fates); {
	case len(wrong) > 0:
		return wrong
	case fates["archived"] == 0:
		return errors.New("no row was archived, so the run shows nothing")
	}
	return nil
}

// versions reads every copy of every row, by uid.
func versions(ctx context.Context, db *pgxpool.Pool, state, schema string) (map[int64][]version, error) {
	found := map[int64][]version{}
	for _, table := range ledgered {
		var uid int64
		var v version
		rows, _ := db.Query(ctx, fmt.Sprintf("SELECT uid, %s::text, %s FROM %s.%s", state, body, schema, table))
		_, err := pgx.ForEachRow(rows, []any{&uid, &v.State, &v.Body}, func() error {
			found[uid] = append(found[uid], v)
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}
