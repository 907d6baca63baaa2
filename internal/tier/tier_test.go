package tier_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/objectstore/s3test"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

var day = tiertest.Day

// read gives a table's history from both tiers, a row a line.
func read(t *testing.T, a *tiertest.Archive, text string) (string, error) {
	t.Helper()
	q, err := query.Parse(a.Table, access.Rows{}, "limit=10000&"+text)
	a.Must(err)
	page, err := q.Page(t.Context(), a.Pool, a.Store)
	var out bytes.Buffer
	write := query.NDJSON(&out, q.Columns)
	for _, row := range page.Rows {
		a.Must(write(row))
	}
	return out.String(), err
}

func history(t *testing.T, a *tiertest.Archive, query string) string {
	t.Helper()
	rows, err := read(t, a, query)
	a.Must(err)
	return rows
}

// expectTidy checks that the store holds the manifest's files and no others, and that the ledger adds up.
func expectTidy(t *testing.T, a *tiertest.Archive, files int) {
	t.Helper()
	store, err := objectstore.Open(a.Store)
	a.Must(err)
	stored, err := store.List(t.Context(), "stow_source=app/")
	a.Must(err)
	a.Expect(`SELECT path FROM pgstow.tier_files ORDER BY path COLLATE "C"`, strings.Join(slices.Sorted(maps.Keys(stored)), "\n"))
	a.Expect(`SELECT count(*) FROM pgstow.tier_leftovers`, "0")
	a.ExpectCatalog()
	described, err := store.List(t.Context(), "_pgstow/")
	a.Must(err)
	maps.DeleteFunc(described, func(key string, _ int64) bool { return !strings.Contains(key, "/metadata/") })
	a.Expect(`SELECT key FROM pgstow.tier_tables, jsonb_path_query(iceberg, 'strict $.** ? (@ like_regex "^_pgstow/")') AS found,
		LATERAL (SELECT found #>> '{}') AS k(key) ORDER BY key COLLATE "C"`, strings.Join(slices.Sorted(maps.Keys(described)), "\n"))
	if _, faults, err := archive.CheckLedger(t.Context(), a.Pool, a.Table); len(stored) != files || len(faults) > 0 || err != nil {
		t.Errorf("%d files, want %d; the ledger: %v, %v", len(stored), files, faults, err)
	}
}

func series(from, to int) string {
	return fmt.Sprintf(`SELECT g, date '2020-01-01' + g FROM generate_series(%d, %d) g`, from, to)
}

const dated = "id int PRIMARY KEY, at date"

func TestRowsMoveByDayAndComeBackIdentical(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, s3test.Start(t).Config, tiertest.EveryType)
	for _, at := range []time.Time{day(1), day(2), day(2).Add(time.Hour), day(40), day(41)} {
		a.Add(at, tiertest.EveryValue)
	}
	cold := `SELECT c::text FROM ` + a.Table.Cold() + ` c ORDER BY _stow_id`
	stored, before := a.Value(cold), history(t, a, "")
	if due, err := tier.Due(t.Context(), a.Pool, a.Table, day(41)); due != 12 {
		t.Errorf("%d are due, %v", due, err)
	}
	a.Tier(day(2).Add(time.Minute))
	a.Tier(day(41)) // The rest of the second day joins its file.
	a.Expect(`SELECT count(*) FROM app.events`, "3")
	a.Expect(`SELECT regexp_replace(path, '\w+\.parquet$', ''), rows FROM pgstow.tier_files ORDER BY 1`,
		"stow_source=app/stow_table=events/stow_date=2024-01-01/|3\n"+
			"stow_source=app/stow_table=events/stow_date=2024-01-02/|6\n"+
			"stow_source=app/stow_table=events/stow_date=2024-02-09/|3")
	if after := history(t, a, ""); after != before || a.Moved != 12 {
		t.Errorf("after moving %d rows:\n%s\nbefore:\n%s", a.Moved, after, before)
	}
	if sizes, err := tier.Sizes(t.Context(), a.Pool, "app"); sizes[a.Table.ID].Rows != 12 || sizes[a.Table.ID].Bytes == 0 {
		t.Errorf("sizes %v, %v", sizes, err)
	}
	expectTidy(t, a, 3)

	a.Must(a.Untier(t.Context(), model.Condition{SQL: "events.id = $1 -- a comment", Args: []string{"1"}}))
	a.Expect(`SELECT count(*) FROM app.events`, "7")
	a.Must(a.Untier(t.Context(), model.Condition{SQL: "true"}))
	a.Expect(cold, stored)
	expectTidy(t, a, 0)
}

func TestAwkwardTextComesBackBesideRowsThatStayed(t *testing.T) {
	t.Parallel()
	for _, rows := range []int{12, 12_000} { // Few rows and many take different ways.
		a := tiertest.New(t, nil, "id int PRIMARY KEY, body text")
		a.Add(day(1), fmt.Sprintf(`SELECT g, (ARRAY[E'a\tb', E'\r\n', '\.', '\N', '', NULL])[1 + g %% 6] FROM generate_series(1, %d) g`, rows))
		a.Add(day(3), `VALUES (0, 'stays')`)
		cold := `SELECT md5(string_agg(c::text, '' ORDER BY _stow_id)) FROM ` + a.Table.Cold() + ` c`
		stored := a.Value(cold)
		a.Tier(day(2))
		a.Expect(`SELECT count(*) FROM app.events`, "1")
		a.Must(a.Untier(t.Context(), model.Condition{SQL: "true"}))
		a.Expect(cold, stored)
		expectTidy(t, a, 0)
	}
}

func TestAThousandColumns(t *testing.T) {
	t.Parallel()
	columns := "id int PRIMARY KEY"
	for i := range 999 {
		columns += fmt.Sprintf(", c%d int", i)
	}
	a := tiertest.New(t, nil, columns)
	a.Add(day(1), "SELECT g"+strings.Repeat(", g * 2", 999)+" FROM generate_series(1, 20) g")
	want := history(t, a, "c998=gt.4")
	a.Tier(day(2))
	a.Must(a.Untier(t.Context(), model.Condition{SQL: "c500 = 10"}))
	if got := history(t, a, "c998=gt.4"); got != want || strings.Count(got, "\n") != 18 {
		t.Errorf("got %.200s", got)
	}
}

func TestFilesOutliveSchemaChanges(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, "id int PRIMARY KEY, code text, gone text, n int")
	a.Add(day(1), `VALUES (1, 'abc', 'kept', 5)`)
	a.Tier(day(2))
	a.Exec(`CREATE MATERIALIZED VIEW frozen AS SELECT n FROM app.events`)
	a.Alter("ALTER n TYPE bigint")
	a.Exec(`DROP MATERIALIZED VIEW frozen`)
	for _, change := range []string{"ALTER id TYPE numeric", "RENAME id TO number", "ALTER code TYPE int USING 0", "DROP gone", "ADD added int"} {
		a.Alter(change)
	}
	a.Add(day(1).Add(time.Hour), `VALUES (2.5, 6, 7, 8)`)
	a.Tier(day(2))
	want := `{"number":1,"code__old1":"abc","code":null,"gone":"kept","n":5,"added":null}` + "\n" +
		`{"number":2.5,"code__old1":null,"code":7,"gone":null,"n":6,"added":8}` + "\n"
	const columns = "select=number,code__old1,code,gone,n,added"
	if got := history(t, a, columns+"&number=gt.0.5"); got != want {
		t.Errorf("got %s", got)
	}
	a.Must(a.Untier(t.Context(), model.Condition{SQL: "n > 0"}))
	if got := history(t, a, columns); got != want {
		t.Errorf("after a untier, got %s", got)
	}
}

func TestRowsStayIfTheyDifferFromTheFile(t *testing.T) {
	t.Parallel()
	for name, meanwhile := range map[string]string{
		"a value changes":   "SET pgstow.writer = on; UPDATE COLD SET at = at + 1 WHERE id = 2",
		"a row is hidden":   "SET pgstow.writer = on; UPDATE COLD SET _stow_hidden = true WHERE id = 2",
		"a column is added": "ALTER TABLE COLD ADD extra int DEFAULT 1",
	} {
		t.Run(name, func(t *testing.T) {
			a := tiertest.New(t, nil, dated)
			a.Add(day(1), series(1, 3))
			asked := 0
			a.Permit = func(context.Context) error {
				if asked++; asked == 2 { // The file has been read back.
					a.Exec(strings.ReplaceAll(meanwhile, "COLD", a.Table.Cold()))
				}
				return nil
			}
			if err := a.Move(t.Context(), day(2)); err == nil || !strings.Contains(err.Error(), "differ") {
				t.Errorf("got %v", err)
			}
			a.Expect(`SELECT count(*) FROM `+a.Table.Cold(), "3")
			expectTidy(t, a, 0)
		})
	}
}

func TestAFaultyStoreCostsNoRow(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	a := tiertest.New(t, server.Config, dated)
	a.Add(day(1), series(1, 50))
	for name, fault := range map[string]s3test.Fault{
		"throttled": func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { s3test.Refuse(w, 503, "SlowDown") },
		"loses what it accepted": func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Method != http.MethodPut {
				next.ServeHTTP(w, r)
			}
		},
		"flips a bit": func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			reply := httptest.NewRecorder()
			next.ServeHTTP(reply, r)
			if strings.HasPrefix(r.Header.Get("Range"), "bytes=0-") {
				reply.Body.Bytes()[20] ^= 1
			}
			maps.Copy(w.Header(), reply.Header())
			w.WriteHeader(reply.Code)
			_, _ = io.Copy(w, reply.Body)
		},
	} {
		server.Inject(fault)
		if err := a.Move(t.Context(), day(2)); err == nil {
			t.Errorf("tiering succeeds with a store that %s", name)
		}
		a.Expect(`SELECT count(*), (SELECT count(*) FROM pgstow.tier_files) FROM app.events`, "50|0")
	}
	server.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if locked, _ := a.Try(`SELECT count(*) FROM pg_locks WHERE relation = $1::text::regclass
			AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`, a.Table.Cold()); locked != "0" {
			t.Errorf("%s locks are held while the store is asked to %s", locked, r.Method)
		}
		next.ServeHTTP(w, r)
	})
	a.Tier(day(2))
	history(t, a, "")
	expectTidy(t, a, 1)
}

// From one write to the archive on, every write fails, as after a crash. That write itself may have committed.
func TestACrashAtAnyStepNeitherLosesNorDoublesARow(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, dated)
	write, crash, id := a.Write, errors.New("crash"), 0
	for name, step := range map[string]func() error{
		"move":   func() error { return a.Move(t.Context(), day(9)) },
		"untier": func() error { return a.Untier(t.Context(), model.Condition{SQL: fmt.Sprint("id = ", id-2)}) },
		"purge":  func() error { return a.Purge(t.Context(), model.Condition{SQL: "id < 0"}) },
	} {
		for point, crashed := 0, true; crashed; point++ {
			a.Add(day(1), `VALUES (-1, NULL::date), (`+fmt.Sprint(id)+`, NULL)`)
			a.Tier(day(9))
			a.Add(day(1), series(id+1, id+1))
			id += 2
			want, writes := history(t, a, "id=gte.0"), 0
			a.Write = func(ctx context.Context, work func(pgx.Tx) error) error {
				switch writes++; {
				case writes <= point/2:
					return write(ctx, work)
				case writes == point/2+1 && point%2 == 1:
					a.Must(write(ctx, work))
				}
				return crash
			}
			crashed, a.Write = errors.Is(step(), crash), write
			if got := history(t, a, "id=gte.0"); got != want || !crashed && point < 6 {
				t.Fatalf("%s, crashing at %d (%v):\n%s\nwant:\n%s", name, point, crashed, got, want)
			}
			a.ExpectCatalog()
			a.Must(step())
			expectTidy(t, a, 1)
		}
	}
}

func TestPurgeIsExactAndOpensOnlyTheFileThatItSplits(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	a := tiertest.New(t, server.Config, dated)
	a.Add(day(1), series(1, 10))
	a.Add(day(2), series(11, 20)+` UNION ALL SELECT 0, NULL`)
	a.Add(day(3), series(21, 30))
	a.Tier(day(9))
	want, due := history(t, a, "id=not.in.(1,2,3,4,5,6,7,8,9,10,11,12,13)"), model.Condition{SQL: "at < $1::date", Args: []string{"2020-01-15"}}
	server.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Header.Get("Range") != "" && strings.HasSuffix(r.URL.Path, ".parquet") && !strings.Contains(r.URL.Path, "2024-01-02") {
			t.Errorf("read %s", r.URL.Path)
		}
		next.ServeHTTP(w, r)
	})
	if count, err := (tier.Match{Files: a.Files, Table: a.Table, Where: due}).Count(t.Context()); count != 13 {
		t.Errorf("%d are due, %v", count, err)
	}
	held, permit := errors.New("held"), a.Permit
	a.Permit = func(context.Context) error { return held }
	if err := a.Purge(t.Context(), due); !errors.Is(err, held) {
		t.Errorf("under a hold, got %v", err)
	}
	a.Expect(`SELECT sum(rows) FROM pgstow.tier_files`, "31")
	a.Permit, a.Moved = permit, 0
	a.Must(a.Purge(t.Context(), due))
	server.Inject(nil)
	if got := history(t, a, ""); got != want || a.Moved != 13 {
		t.Errorf("after purging %d rows:\n%s", a.Moved, got)
	}
	a.Must(a.Purge(t.Context(), model.Condition{SQL: "at < '2100-01-01'"}))
	if got := history(t, a, "select=id"); got != `{"id":0}`+"\n" {
		t.Errorf("the row without an age should be the one left: %s", got)
	}
	expectTidy(t, a, 1)
}

func TestAReadStartsAgainWhenItsFileIsReplaced(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	a := tiertest.New(t, server.Config, dated)
	a.Add(day(1), series(1, 5))
	a.Tier(day(2))
	want := history(t, a, "")
	var replaced atomic.Bool
	server.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if !replaced.Swap(true) {
			if err := a.Untier(t.Context(), model.Condition{SQL: "id = 3"}); err != nil {
				t.Error(err)
			}
		}
		next.ServeHTTP(w, r)
	})
	if got := history(t, a, ""); got != want {
		t.Errorf("got %s", got)
	}
}

func TestAMissingOrDamagedFileIsLoud(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, dated)
	a.Add(day(1), series(1, 10))
	a.Add(day(2), series(11, 30))
	a.Tier(day(3))
	name := a.Value(`SELECT path FROM pgstow.tier_files WHERE rows = 20`)
	path := filepath.Join(strings.TrimPrefix(a.Store.URL, "file://"), name)
	sound, err := os.ReadFile(path)
	a.Must(err)
	flipped := bytes.Clone(sound)
	flipped[30] ^= 1
	for _, content := range [][]byte{flipped, sound[:len(sound)-1], {}, append(bytes.Clone(sound), 0), nil} {
		want := parquetfile.ErrDamaged
		if a.Must(os.WriteFile(path, content, 0o600)); content == nil {
			a.Must(os.Remove(path))
			want = objectstore.ErrMissing
		}
		if rows, err := read(t, a, ""); len(content) <= len(sound) && (!errors.Is(err, want) || rows != "" || !strings.Contains(err.Error(), name)) {
			t.Errorf("with %d bytes, a read gives %v and %q", len(content), err, rows)
		}
		if report, err := a.Verify(t.Context()); report.Sound != 10 || report.Lost != 20 || !strings.Contains(report.Notes[0], name) {
			t.Errorf("with %d bytes, verify gives %+v, %v", len(content), report, err)
		}
	}

	// A file that the archive does not know may be the only copy, as after the archive is restored from a backup.
	stranger := filepath.Join(filepath.Dir(path), "stranger.parquet")
	a.Must(errors.Join(os.WriteFile(path, sound, 0o600), os.WriteFile(stranger, sound, 0o600)))
	if report, err := a.Verify(t.Context()); report.Sound != 30 || report.Lost != 0 || !strings.Contains(report.Notes[0], "stranger") {
		t.Errorf("verify gives %+v, %v", report, err)
	}
	a.Must(a.Purge(t.Context(), model.Condition{SQL: "true"}))
	_, err = os.Stat(stranger)
	a.Must(err)
}

func TestTheStoreDescribesItself(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, dated)
	a.Add(day(1), series(1, 10))
	a.Add(day(2), series(11, 30))
	a.Tier(day(3))
	a.Must(a.Purge(t.Context(), model.Condition{SQL: "id <= 10"}))
	root := strings.TrimPrefix(a.Store.URL, "file://")
	manifests, _ := filepath.Glob(root + "/_pgstow/app/*.json")
	text, err := os.ReadFile(manifests[0])
	a.Must(err)
	var manifest struct {
		parquetfile.Description
		Files []struct {
			Path, SHA256 string
			Rows         int
		}
	}
	a.Must(json.Unmarshal(text, &manifest))
	if manifest.Format != 1 || manifest.Table != "events" || manifest.Key[0] != "id" || len(manifest.Files) != 1 || manifest.Files[0].Rows != 20 {
		t.Fatalf("the manifest is %s", text)
	}
	content, err := os.ReadFile(filepath.Join(root, manifest.Files[0].Path))
	a.Must(err)
	if sum := a.Value(`SELECT encode(sha256($1), 'hex')`, content); sum != manifest.Files[0].SHA256 {
		t.Errorf("the file's checksum is %s, and the manifest is %s", sum, text)
	}
}
