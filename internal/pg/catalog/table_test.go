package catalog_test

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestASurveyOutlastsATableThatIsDroppedMeanwhile(t *testing.T) {
	source := pgtest.Source(t)
	source.Exec(`CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int PRIMARY KEY REFERENCES parent)`)
	var survey *catalog.Survey
	pgtest.Must(t, catalog.SnapshotWithRetry(t.Context(), source.Connect(), func(tx pgx.Tx) error {
		_, err := tx.Exec(t.Context(), "SELECT") // This takes the snapshot.
		pgtest.Must(t, err)
		source.Exec(`DROP TABLE IF EXISTS child`)
		survey, err = catalog.Read(t.Context(), tx, catalog.Query{Policies: []model.Policy{{Table: "parent"}}})
		return err
	}))
	if keys := survey.Families[0].References(); len(keys) != 0 {
		t.Errorf("the survey has the keys %v", keys)
	}
}
