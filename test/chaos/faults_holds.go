//go:build unix

package main

import (
	"context"
	"fmt"
	"net/http"
	"time"
)

const heldRows = 200

// holdDuringPurge places a hold on rows that a purge is taking. Every one that is left when the hold is acknowledged
// must stay, though the owner is killed, and must go once the hold is lifted.
func (w *world) holdDuringPurge(ctx context.Context) error {
	first := w.app.serial.Add(heldRows) - heldRows + 1
	tag := fmt.Sprint("held", first)
	// Half of the rows fall due over three seconds, and the others only after the hold.
	err := w.onSource(ctx, `
		INSERT INTO scraps SELECT $1::bigint + n, n, now() - interval '1 hour' + CASE WHEN n % 2 = 0 THEN n * interval '15 ms' ELSE '1 day' END, $2
		FROM generate_series(0, $3::int - 1) n ON CONFLICT DO NOTHING`, first, tag, heldRows)
	if err != nil {
		return err
	}
	if err := w.mirrored(ctx); err != nil {
		return err
	}
	if err := w.awaitScraps(ctx, tag, "the purge has begun", fmt.Sprint("count(*) < ", heldRows)); err != nil {
		return err
	}
	w.linger(ctx, time.Second)
	names, err := w.placeHold(ctx, tag)
	if err != nil {
		return err
	}
	if err := w.checkHeldRowsStay(ctx, tag); err != nil {
		return err
	}
	for _, name := range names {
		err := until(ctx, "the hold is lifted", func(ctx context.Context) error {
			answer, err := w.client.call(ctx, w.anyNode(), request{method: http.MethodDelete, path: "/holds/" + name})
			if answer.status == http.StatusNotFound {
				return nil
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return w.awaitScraps(ctx, tag, "the rows are purged after the hold", "count(*) = 0")
}

// placeHold tries until a node acknowledges a hold. An attempt that got no answer may have placed one too.
func (w *world) placeHold(ctx context.Context, tag string) (names []string, err error) {
	err = until(ctx, "the hold is placed", func(ctx context.Context) error {
		names = append(names, fmt.Sprint(tag, "-", len(names)))
		_, err := w.client.call(ctx, w.anyNode(), request{method: http.MethodPost, path: "/holds",
			body: fmt.Sprintf(`{"name": %q, "table": "scraps", "filter": "v=eq.%s", "reason": "chaos"}`, names[len(names)-1], tag)})
		return err
	})
	return names, err
}

func (w *world) checkHeldRowsStay(ctx context.Context, tag string) error {
	const count = "SELECT count(*) FROM app.scraps WHERE v = $1"
	var acknowledged, left int
	if err := w.archiveDB.QueryRow(ctx, count, tag).Scan(&acknowledged); err != nil {
		return err
	}
	if err := w.onSource(ctx, "UPDATE scraps SET at = '2001-01-01' WHERE v = $1", tag); err != nil {
		return err
	}
	if err := w.kill(ctx); err != nil {
		return err
	}
	if err := w.awaitScraps(ctx, tag, "the held rows are archived", "count(*) FILTER (WHERE _stow_state = 'live') = 0"); err != nil {
		return err
	}
	// Once a row that left after them is purged, a purge has passed over them.
	later := tag + "-later"
	if err := w.onSource(ctx, "INSERT INTO scraps VALUES ($1, 0, '2001-01-01', $2) ON CONFLICT DO NOTHING", w.app.serial.Add(1), later); err != nil {
		return err
	}
	if err := w.mirrored(ctx); err != nil {
		return err
	}
	if err := w.awaitScraps(ctx, later, "a purge takes a row that is not held", "count(*) = 0"); err != nil {
		return err
	}
	if err := w.archiveDB.QueryRow(ctx, count, tag).Scan(&left); err != nil {
		return err
	}
	if left != acknowledged || left < heldRows/2 {
		return fmt.Errorf("%d rows were there when the hold was acknowledged, and %d are left", acknowledged, left)
	}
	return nil
}

func (w *world) awaitScraps(ctx context.Context, tag, what, condition string) error {
	return until(ctx, what, noComplaint(w.archiveDB, "SELECT CASE WHEN NOT ("+condition+") THEN count(*) || ' rows' END FROM app.scraps WHERE v = $1", tag))
}
