package sizes

import (
	"testing"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestOldSamplesAreThinned(t *testing.T) {
	ctx, day := t.Context(), 24*time.Hour
	db, err := archive.Open(ctx, pgtest.Archive(t).URL, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	hour := time.Now().Truncate(time.Hour)
	for i, ago := range []time.Duration{401 * day, 3*day - time.Minute, 3*day - 2*time.Minute, day, day - 30*time.Minute, day - 30*time.Minute} {
		status := model.SourceStatus{Source: "shop", Tables: []model.TableStatus{{Table: "orders", SourceRows: int64(i)}, {Table: "items"}}}
		if err := Store(ctx, db, status, hour.Add(-ago)); err != nil {
			t.Fatal(err)
		}
	}
	if err := Thin(ctx, db, "shop"); err != nil {
		t.Fatal(err)
	}
	var total int
	kept, err := List(ctx, db, "shop", model.TableName{Schema: "public", Name: "orders"}, 4*day)
	if err != nil || len(kept) != 3 || kept[0].SourceRows != 1 || kept[2].SourceRows != 4 {
		t.Errorf("kept %+v, %v", kept, err)
	}
	if err := db.QueryRow(ctx, `SELECT count(*) FROM pgstow.samples`).Scan(&total); err != nil || total != 6 {
		t.Errorf("%d rows are left, %v", total, err)
	}
}
