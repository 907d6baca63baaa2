package tier_test

import (
	"fmt"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

// noise selects rows with that many megabytes each that do not compress.
func noise(firstID, lastID, megabytes int) string {
	return fmt.Sprintf(`SELECT id, (SELECT string_agg(sha512(int8send(id::bigint << 32 | n)), '') FROM generate_series(1, %d) n)
		FROM generate_series(%d, %d) id`, megabytes*1_000_000/64, firstID, lastID)
}

func TestADayTooLargeForOneFileTakesTwo(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id int PRIMARY KEY, body bytea")
	a.Add(day(1), noise(1, 1, 100))
	a.Add(day(1), noise(2, 41, 1))
	a.Add(day(1), `SELECT id, int4send(id) FROM generate_series(42, 2000) id`)
	const digests = `SELECT string_agg(id || ' ' || sha256(body), ',' ORDER BY id) FROM app.events`
	want := a.Value(digests)

	a.Tier(day(2))
	a.Expect(`SELECT sum(rows), (SELECT count(*) FROM app.events) FROM pgstow.tier_files`, "2000|0")
	expectTidy(t, a, 2)

	a.Must(a.Untier(t.Context(), model.Condition{SQL: "true"}))
	a.Expect(digests, want)
}
