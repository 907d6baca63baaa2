package rowset_test

import (
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/rowset"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestFindSelectsExactlyItsKeys(t *testing.T) {
	db := pgtest.Archive(t)
	db.Exec(`CREATE TABLE t (id bigint PRIMARY KEY); INSERT INTO t SELECT generate_series(-5, 500) UNION VALUES (-9223372036854775808), (9223372036854775807)`)
	key, conn := []model.Column{{Name: "id", OID: pgtype.Int8OID, Type: "bigint"}}, db.Connect().PgConn()
	for _, ids := range [][]rowset.ID{
		nil, {"7"}, {"-1", "0", "1"}, {"3", "5", "9"}, {"1", "400"}, {"-9223372036854775808", "9223372036854775807"}, {"-9223372036854775808", "1"},
	} {
		var found []rowset.ID
		condition, params := rowset.Archive.Find("", key, ids)
		err := rowset.Scan(t.Context(), conn, "SELECT concat(id) FROM t WHERE "+condition+" ORDER BY id", params, func(values [][]byte) {
			found = append(found, rowset.NewID(values))
		})
		if err != nil || !slices.Equal(found, ids) {
			t.Errorf("%q found %q, %v", ids, found, err)
		}
	}
}
