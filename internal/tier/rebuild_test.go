package tier_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

func TestANewArchiveTakesOverTheFilesOfALostOne(t *testing.T) {
	t.Parallel()
	lost := tiertest.New(t, nil, "id int PRIMARY KEY, gone text, code text, price numeric(6,3)")
	lost.Add(day(1), `VALUES (1, 'g1', 'abc', 1.125), (2, 'g2', NULL, 'NaN')`)
	lost.Add(day(2), `VALUES (3, 'g3', 'x', 3.000)`)
	lost.Tier(day(3))
	lost.Alter("DROP gone, ALTER code TYPE int USING 0")
	lost.Alter("RENAME price TO cost")
	lost.Add(day(3), `VALUES (4, 4.5, 44)`)
	lost.Tier(day(4))
	const columns = "select=id,gone,code__old1,code,cost,_stow_state,_stow_archived_at"
	want := history(t, lost, columns)

	// Its columns have other IDs, and it has given out the same row IDs again.
	a := tiertest.New(t, lost.Store, "cost numeric(6,1), code int, id bigint PRIMARY KEY")
	a.Add(day(10), `VALUES (5.5, 55, 5)`)
	a.Tier(day(11))
	a.Add(day(12), `VALUES (6.5, 66, 1)`)
	damaged := filepath.Join(folderOf(a), lost.Value(paths+" LIMIT 1"))
	sound, err := os.ReadFile(damaged)
	a.Must(err)
	a.Must(os.WriteFile(damaged, append([]byte("PAR1?"), sound[5:]...), 0o600))
	if result, err := a.Rebuild(false); result.Added != 2 || len(result.Unreadable) != 1 || !strings.Contains(result.Unreadable[0], "SHA-256") || err != nil {
		t.Fatalf("with a damaged file: %+v, %v", result, err)
	}
	a.Must(os.WriteFile(damaged, sound, 0o600))
	if result, err := a.Rebuild(false); result.Files != 1 || result.Added != 2 || err != nil {
		t.Fatalf("with that file put back: %+v, %v", result, err)
	}
	if got := history(t, a, columns+"&_stow_archived_at=lt.2024-01-05"); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
	a.Add(day(13), `VALUES (7.5, 77, 7)`)
	a.Expect(`SELECT id FROM `+a.Table.Cold()+` WHERE _stow_id > 4 ORDER BY _stow_id`, "5\n1\n7")
	expectTidy(t, a, 3)
}

func TestAnArchiveFromABackupCatchesUpWithTheStore(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, dated)
	a.Add(day(1), series(1, 3))
	a.Tier(day(2))
	a.Add(day(2), series(4, 6))
	tables := []string{"pgstow.tier_files", "pgstow.tier_tables", "pgstow.iceberg_tables", "pgstow.partitions", a.Table.Cold()}
	backup := func(table string) string { return "backup_" + strings.ReplaceAll(table, ".", "_") }
	for _, table := range tables {
		a.Exec(`CREATE TABLE ` + backup(table) + ` AS TABLE ` + table)
	}
	a.Add(day(1), series(7, 7)) // Its day's file is replaced.
	a.Add(day(2), series(8, 9))
	a.Tier(day(3))
	want := history(t, a, "")
	for _, table := range tables {
		a.Exec(`SET pgstow.writer = on; DELETE FROM ` + table + `; INSERT INTO ` + table + ` TABLE ` + backup(table))
	}

	if _, err := a.Rebuild(false); err == nil || !strings.Contains(err.Error(), "--forget-missing") {
		t.Errorf("with a file of the manifest gone, got %v", err)
	}
	if result, err := a.Rebuild(true); result.Rows != 9 || result.Added != 6 || len(result.Missing) != 1 || err != nil {
		t.Errorf("got %+v, %v", result, err)
	}
	if got := history(t, a, ""); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
	expectTidy(t, a, 2)
}
