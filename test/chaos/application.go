//go:build unix

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// application is the writers' shared state. Each statement writes the ledger too, a table that pgstow
// does not know, so the ledger is exact even when a writer never learns whether it committed.
type application struct {
	// serial numbers rows: keys are reused, a uid never is.
	serial atomic.Int64
	// gap is set during a first copy, and from a lost slot until its reconcile has ended. No log then
	// holds the last value of a row that the application deletes.
	mu  sync.RWMutex
	gap bool
}

// setGap waits for the statements under way, so that each is wholly on one side of it.
func (a *application) setGap(gap bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.gap = gap
}

var ledgered = []string{"events", "orders", "items", "keyless", "readings"}

const (
	keys, plantedRows = 3000, 10
	// body is a row's whole content, on the source and in the archive's views.
	body = `concat_ws('|', id, extract(epoch FROM at), v)`

	schema = `
		CREATE TABLE ledger (uid bigint PRIMARY KEY, tbl text, body text, at timestamptz,
		                     deleted bool DEFAULT false, in_gap bool DEFAULT false, gap_edits int DEFAULT 0);
		CREATE TABLE pulse (id int PRIMARY KEY, beat bigint);
		INSERT INTO pulse VALUES (1, 0);
		CREATE TABLE events (id bigint PRIMARY KEY, uid bigint, at timestamptz, v text);
		CREATE INDEX ON events (at);
		CREATE TABLE orders (LIKE events INCLUDING ALL);
		CREATE TABLE scraps (LIKE events INCLUDING ALL);
		CREATE TABLE items (LIKE events, PRIMARY KEY (uid), FOREIGN KEY (id) REFERENCES orders);
		CREATE INDEX ON items (id);
		CREATE TABLE keyless (LIKE events);
		CREATE INDEX ON keyless (id);
		CREATE INDEX ON keyless (at);
		ALTER TABLE keyless REPLICA IDENTITY FULL;
		CREATE TABLE readings (LIKE events, PRIMARY KEY (at, uid)) PARTITION BY RANGE (at);
		CREATE TABLE readings_now PARTITION OF readings FOR VALUES FROM ('2020-01-01') TO (MAXVALUE)`

	// A row is due an hour after its at. $3 is the seconds until then.
	dueIn = `now() - interval '1 hour' + $3::float8 * interval '1 second'`
	young = 24 * 3600.0

	insertRows = `
		WITH new AS (
		    INSERT INTO %[1]s SELECT $1::bigint + n, $2::bigint + n, ` + dueIn + `, md5(n || $2::bigint::text) FROM generate_series(0, $4::int - 1) n
		    WHERE '%[1]s' <> 'items' OR EXISTS (SELECT FROM orders WHERE id = $1::bigint + n)
		    ON CONFLICT DO NOTHING RETURNING *)
		INSERT INTO ledger SELECT uid, '%[1]s', ` + body + `, at FROM new`
	updateRows = `
		WITH new AS (UPDATE %s SET v = $2::bigint::text, at = ` + dueIn + ` WHERE id BETWEEN $1::bigint AND $1::bigint + $4::int RETURNING uid, at, ` + body + ` AS body)
		UPDATE ledger SET body = new.body, at = new.at, gap_edits = gap_edits + $5::bool::int FROM new WHERE ledger.uid = new.uid`
	deleteRows = `
		WITH old AS (DELETE FROM %s WHERE id BETWEEN $1::bigint AND $1::bigint + 3 RETURNING uid)
		UPDATE ledger SET deleted = true, in_gap = $2 FROM old WHERE ledger.uid = old.uid`
)

func (w *world) createTables(ctx context.Context) error {
	w.app.setGap(true)
	if _, err := w.source.Query(ctx, "postgres", schema); err != nil {
		return err
	}
	for _, table := range []string{"events", "orders", "items", "keyless"} {
		for first, wait := range map[int64]float64{0: -1, keys / 3: young} {
			if err := w.insert(ctx, table, first, keys/10, wait); err != nil {
				return err
			}
		}
	}
	return w.insert(ctx, "events", 2*keys, 30_000, young) // These make the first copy last long enough to be hit.
}

func (w *world) insert(ctx context.Context, table string, firstKey, rows int64, wait float64) error {
	_, err := w.sourceDB.Exec(ctx, fmt.Sprintf(insertRows, table), firstKey, w.app.serial.Add(rows)-rows+1, wait, rows)
	return err
}

// plant inserts events that no writer will touch, and returns a condition that picks them.
func (w *world) plant(ctx context.Context, wait float64) (where string, err error) {
	first := -w.app.serial.Add(plantedRows) - plantedRows
	err = until(ctx, "the source takes a write", func(ctx context.Context) error { return w.insert(ctx, "events", first, plantedRows, wait) })
	return fmt.Sprintf("id BETWEEN %d AND %d", first, first+plantedRows-1), err
}

// addPartition makes a whole partition of rows that are due.
func (w *world) addPartition(ctx context.Context) error {
	first := w.app.serial.Add(10) - 9
	from := time.Unix(1e9+first, 0).UTC()
	_, err := w.source.Query(ctx, "postgres", fmt.Sprintf(`
		CREATE TABLE readings_%[1]d PARTITION OF readings FOR VALUES FROM ('%[2]s') TO ('%[3]s');
		WITH new AS (INSERT INTO readings SELECT n, %[1]d + n, '%[2]s', 'old' FROM generate_series(0, 9) n RETURNING *)
		INSERT INTO ledger SELECT uid, 'readings', %[4]s, at FROM new`, first, from.Format(time.RFC3339), from.Add(time.Second).Format(time.RFC3339), body))
	return err
}

// write keeps rows crossing their cutoff, and changes them just as they do.
func (w *world) write(ctx context.Context, random *rand.Rand) {
	tables := []string{"events", "events", "events", "orders", "items", "keyless"}
	for sleep(ctx, 20*time.Millisecond) {
		table, key, wait := tables[random.IntN(len(tables))], random.Int64N(keys), random.Float64()*3-1
		if random.IntN(5) == 0 {
			wait = young
		}
		// A statement that fails is in the ledger or not, as it is in the table. One that a stop
		// abandoned could still commit during the audit, so none is abandoned.
		ctx := context.WithoutCancel(ctx)
		w.app.mu.RLock()
		switch choice := random.IntN(10); {
		case choice < 5:
			_ = w.insert(ctx, table, key, 1+random.Int64N(20), wait)
		case choice < 8 || table == "orders":
			_, _ = w.sourceDB.Exec(ctx, fmt.Sprintf(updateRows, table), key, w.app.serial.Add(1), wait, random.IntN(30), w.app.gap)
		default:
			_, _ = w.sourceDB.Exec(ctx, fmt.Sprintf(deleteRows, table), key, w.app.gap)
		}
		w.app.mu.RUnlock()
	}
}
