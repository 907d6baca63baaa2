package tiertest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/iceberg"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/test/pgtest"
)

// ExpectCatalog follows every pointer of an archive's Iceberg catalog, and fails the test unless the tables
// have exactly the files and rows of the manifest, and all of those files are in the store.
func ExpectCatalog(t testing.TB, db *pgtest.DB, config *model.ObjectStore) {
	t.Helper()
	store, err := objectstore.Open(config)
	if err != nil {
		t.Fatal(err)
	}
	var listed []string
	for line := range strings.Lines(db.Value(`SELECT table_namespace || '.' || table_name, metadata_location FROM pgstow.iceberg_tables`)) {
		table, location, _ := strings.Cut(strings.TrimSpace(line), "|")
		files, err := iceberg.ReadFiles(location, func(location string) ([]byte, error) {
			return objectstore.GetBytes(t.Context(), store, strings.TrimPrefix(location, store.Root()))
		})
		if err != nil {
			t.Fatalf("read the Iceberg table %s: %v", table, err)
		}
		for file, rows := range files {
			if _, err := store.Get(t.Context(), strings.TrimPrefix(file, store.Root()), 0, 1); err != nil {
				t.Errorf("the Iceberg table %s lists a file that cannot be read: %v", table, err)
			}
			listed = append(listed, fmt.Sprint(table, " ", file, " ", rows))
		}
	}
	slices.Sort(listed)
	want := db.Value(`SELECT format('%s.%s %s%s %s', view_schema, view_table, $1::text, path, rows) COLLATE "C"
		FROM pgstow.tier_files JOIN pgstow.mirrors ON id = table_id ORDER BY 1`, store.Root())
	if got := strings.Join(listed, "\n"); got != want {
		t.Errorf("the catalog lists:\n%s\nand the manifest:\n%s", got, want)
	}
}

// ExpectCatalog checks the archive's catalog against its manifest.
func (a *Archive) ExpectCatalog() {
	a.t.Helper()
	ExpectCatalog(a.t, a.DB, a.Store)
}
