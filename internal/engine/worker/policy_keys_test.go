package worker_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

// keys sets a policy's keys from JSON.
func (l *lab) keys(text string) func(*model.Policy) {
	return func(p *model.Policy) {
		l.t.Helper()
		l.must(json.Unmarshal([]byte(text), p))
		l.must(p.Validate())
	}
}

func idsOf(table string) string {
	return `SELECT coalesce(string_agg(id::text, ',' ORDER BY id), '') FROM ` + table
}

func TestWhichRowsAPolicyChooses(t *testing.T) {
	l := newLab(t, `CREATE TABLE tenants (id text PRIMARY KEY, days int); INSERT INTO tenants VALUES ('a', 85), ('b', 1)`)
	const rows = `(1, 'a', 90), (2, 'a', 80), (3, 'a', 70), (4, 'a', 1), (5, 'b', 500), (6, NULL, 60), (7, NULL, 60), (8, NULL, 50), (9, 'a', NULL)`
	cases := []struct{ keys, left, overrides string }{
		{`{"age_column": "", "age_expression": "(doc ->> 'at')::timestamptz"}`, "4,9", ""},
		{`{"age_column": "", "age_expression": "ms", "age_unit": "ms"}`, "4,9", ""},
		{`{"age_column": "", "age_expression": "wall::date", "archive_after": "65d"}`, "4,6,7,8,9", ""},
		{`{"age_column": "", "archive_after": "0d", "age_expression": "at + (SELECT days FROM tenants WHERE tenants.id = TABLE.kind) * interval '1 day'"}`, "2,3,4,6,7,8,9", ""},
		{`{"age_column": "", "archive_after": "0d", "where": "kind = 'a'"}`, "5,6,7,8", ""},
		{`{"age_column": "", "archive_after": "", "overrides": [{"name": "b", "where": "kind = 'b'", "archive_after": "0d"}]}`, "1,2,3,4,6,7,8,9", "b:1"},
		{`{"overrides": [{"name": "one", "where": "id = 1", "archive_after": "never"}, {"name": "a", "where": "kind = 'a'", "archive_after": "1h"}]}`, "1,9", "a:3"},
		{`{"age_column": "wall", "where": "id <> 2", "overrides": [{"name": "none", "where": "kind IS NULL", "archive_after": "55d"}]}`, "2,4,8,9", "none:2"},
		{`{"age_column": "ms", "age_unit": "ms", "overrides": [{"name": "a", "where": "kind = 'a'", "purge_after": "1y"}]}`, "4,9", "a:3"},
		{`{"archive_after": "", "overrides": [{"name": "a", "where": "kind = 'a'", "archive_after": "75d"}]}`, "3,4,5,6,7,8,9", "a:2"},
		{`{"keep_last": {"rows": 2, "per": ["Kind"]}, "batch_rows": 1}`, "3,4,5,7,8,9", ""},
		{`{"keep_last": {"rows": 3}}`, "4,7,8,9", ""},
		{`{"age_column": "", "archive_after": "0d", "where": "id > 1", "keep_last": {"rows": 1, "per": ["kind"]}}`, "1,5,8,9", ""},
	}
	for i, c := range cases {
		table := fmt.Sprintf("t%02d", i)
		l.src.Exec(fmt.Sprintf(`
			CREATE TABLE %s AS SELECT id, kind, at, at::timestamp AS wall, (extract(epoch FROM at) * 1000)::bigint AS ms, jsonb_build_object('at', at) AS doc
			FROM (VALUES %s) AS v (id, kind, days), aged(days) AS at;
			ALTER TABLE %[1]s ADD PRIMARY KEY (id)`, table, rows))
		l.policy(table, l.keys(strings.ReplaceAll(c.keys, "TABLE", table)))
	}
	l.refused("^$")
	previews := l.dryRunAll()
	for i, e := range l.once(`rows=\d+`) {
		l.src.Expect(idsOf(e.Table), cases[i].left)
		if want := "map[" + cases[i].overrides + "]"; fmt.Sprint(e.Overrides) != want || fmt.Sprint(previews[i].Overrides) != want || previews[i].Rows != e.Rows {
			t.Errorf("%s: took %d rows %v after a preview of %d %v, want %s", cases[i].keys, e.Rows, e.Overrides, previews[i].Rows, previews[i].Overrides, want)
		}
	}
	l.once("rows=0")
}

func TestBadSQLIsRefusedByItsKey(t *testing.T) {
	l := newLab(t, twoDue+replies+`
		ALTER TABLE notes ADD doc json;
		CREATE TABLE tags (note int REFERENCES notes ON DELETE SET NULL);
		CREATE FUNCTION wipe() RETURNS boolean LANGUAGE sql AS 'DELETE FROM replies RETURNING true'`)
	for keys, want := range map[string]string{
		`{"where": "wipe()"}`:                                                  "^where: .*read-only",
		`{"age_column": "att"}`:                                                "^age_column: .*the nearest name is at;",
		`{"where": "id"}`:                                                      "^where: .*boolean",
		`{"where": "id = $1"}`:                                                 "^where: ",
		`{"age_column": "", "age_expression": "created"}`:                      "^age_expression: .*created",
		`{"age_column": "", "age_expression": "body"}`:                         "^age_expression: .*type text",
		`{"age_column": "", "age_expression": "max(at)"}`:                      "^age_expression: .*aggregate",
		`{"age_column": "", "age_expression": "CASE WHEN wipe() THEN at END"}`: "^age_expression: .*read-only",
		`{"overrides": [{"name": "a", "where": "true", "archive_after": "1d"}, {"name": "b", "where": "wipe()", "archive_after": "1d"}]}`: `^overrides: .*"b".*read-only`,
		`{"overrides": [{"name": "a", "where": "nope", "archive_after": "1d"}, {"name": "b", "where": "true", "archive_after": "1d"}]}`:   `^overrides: .*"a".*nope`,
		`{"keep_last": {"rows": 1, "per": ["boddy"]}}`:                                                             "^keep_last: .*the nearest name is body",
		`{"keep_last": {"rows": 1, "per": ["doc"]}}`:                                                               "^keep_last: .*sorted",
		`{"keep_last": {"rows": 1}, "children": ["notes"], "references": [{"table": "notes", "columns": ["id"]}]}`: "^keep_last: .*own children",
		`{"references": [{"table": "replies", "columns": ["nte"]}]}`:                                               "^references: .*the nearest name is note",
		`{"references": [{"table": "replys", "columns": ["note"]}]}`:                                               "^references: .*does not exist; the nearest name is replies",
		`{"references": [{"table": "replies", "columns": ["note", "id"]}]}`:                                        "^references: .*to_columns",
		`{"references": [{"table": "replies", "columns": ["note"], "to_columns": ["at"]}]}`:                        "^references: .*cannot point",
		`{"references": [{"table": "replies", "columns": ["note"], "where": "body = ''"}]}`:                        "^references: .*body",
		`{"children": ["tags(nte)"]}`:                                                                              `^children: .*the nearest key is tags\(note\)`,
		`{"unlink": ["replies"]}`:                                                                                  "^unlink: .*SET NULL",
		`{"unlink": "all"}`:                                                                                        "^unlink: .*primary key",
		`{"unlink": ["tags"], "children": ["tags"]}`:                                                               "^unlink: .*both",
	} {
		l.policy("notes", l.keys(keys))
		l.refused(want)
	}
	l.policy("notes", l.keys(`{"where": "wipe()"}`))
	l.once("rows=0 failed: .*read-only.*")
}

func TestCheckGivesTheIndexThatAConditionNeeds(t *testing.T) {
	l := newLab(t, twoDue+`ALTER TABLE notes ADD seen timestamptz`)
	for _, keys := range []string{`{"age_column": "", "age_expression": "greatest(notes.at, seen)"}`, `{"age_column": "", "archive_after": "0d", "where": "body = 'a'"}`} {
		l.policy("notes", l.keys(keys))
		_, fix, _ := strings.Cut(l.findings(model.Warning), "scans the table; ")
		l.matches(fix, "^CREATE INDEX")
		l.src.Exec(fix)
		if findings := l.findings(model.Warning); strings.Contains(findings, "age_index") {
			t.Errorf("after %s: %s", fix, findings)
		}
	}
	l.policy("notes", l.keys(`{"age_column": "", "age_expression": "body::timestamptz"}`))
	l.matches(l.findings(model.Warning), "IMMUTABLE function")
}

func TestKeepLastIsCheckedAgainWhenRowsAreDeleted(t *testing.T) {
	l := newLab(t, notes+`INSERT INTO notes SELECT n, aged(100 - n) FROM generate_series(1, 5) AS n`)
	l.policy("notes", l.keys(`{"keep_last": {"rows": 2}}`))
	l.midBatch(func() { l.src.Exec(`DELETE FROM notes WHERE id = 5`) })
	l.remove("notes", "rows=2")
	l.src.Expect(idsOf("notes"), "3,4")
}

func TestADeclaredLinkCountsAsAForeignKey(t *testing.T) {
	l := newLab(t, notes+`
		INSERT INTO notes VALUES (1, aged(99)), (2, aged(99)), (3, aged(1));
		CREATE TABLE marks (id int PRIMARY KEY, body text, target text);
		INSERT INTO marks VALUES (1, 'Note', '1'), (2, 'User', '1'), (3, 'Note', '3'), (4, 'User', 'two');
		CREATE TABLE stars (id int PRIMARY KEY, mark bigint);
		INSERT INTO stars VALUES (1, 1), (2, 2)`)
	links := l.keys(`{"references": [{"table": "marks", "columns": ["target"], "where": "body = 'Note' AND marks.id > 0"}, {"table": "stars", "columns": ["mark"], "to": "marks"}]}`)
	l.policy("notes", links)
	l.matches(l.findings(model.Warning), `stars\(mark\) in references has no effect`)
	l.matches(strings.Join(l.dryRun("rows=1 blocked=1").Notes, ""), `^marks\(target\) holds back 1 rows of notes; to let them go, write children: \["marks\(target\)"\]$`)
	l.once("rows=1 blocked=1")
	l.policy("notes", links, children("marks"))
	l.once("rows=0 blocked=1")
	l.policy("notes", links, l.keys(`{"children": "owned"}`))
	l.once("rows=1")
	l.src.Expect(idsOf("marks"), "2,3,4")
	l.src.Expect(idsOf("stars"), "2")
}

const builds = `
	CREATE TABLE builds (id int PRIMARY KEY, at timestamptz, retry_of int REFERENCES builds ON DELETE SET NULL);
	CREATE TABLE steps (id int PRIMARY KEY, build int REFERENCES builds ON DELETE CASCADE);
	CREATE TABLE reviews (id int PRIMARY KEY, build int DEFAULT 3 REFERENCES builds ON DELETE SET DEFAULT, step int REFERENCES steps ON DELETE SET NULL);
	INSERT INTO builds VALUES (1, aged(99), NULL), (2, aged(98), 1), (3, aged(1), 2);
	INSERT INTO steps VALUES (1, 1), (2, 3);
	INSERT INTO reviews VALUES (1, 1, 1), (2, 1, 2), (3, 3, 2);`

func TestOwnedStopsAtRowsThatOutliveTheirParent(t *testing.T) {
	l := newLab(t, builds+`UPDATE builds SET retry_of = NULL`)
	l.policy("builds", allChildren)
	l.matches(l.findings(model.Warning), `children: all follows reviews\(build\).*; 2 of them would leave now; write children: owned`)
	l.policy("builds", l.keys(`{"children": "owned"}`))
	l.matches(strings.Join(l.dryRun("rows=1 blocked=1").Notes, ""), `write unlink: \["reviews\(build\)"\]`)
	l.once("rows=1 blocked=1")
}

func TestAChildIsFollowedByOneOfItsKeys(t *testing.T) {
	l := newLab(t, twoDue+`
		INSERT INTO notes VALUES (3, aged(1));
		CREATE TABLE links (id int PRIMARY KEY, about int REFERENCES notes, mentions int REFERENCES notes);
		INSERT INTO links VALUES (1, 1, NULL), (2, 3, 2)`)
	l.policy("notes", children("links(about)"))
	if tree := draw(l.dryRun("rows=1 blocked=1").Family); tree != "notes=1[links=1 links!1]" {
		t.Fatal(tree)
	}
	l.once("rows=1 blocked=1")
	l.src.Expect(idsOf("links"), "2")
}

const pointers = `SELECT (SELECT string_agg(concat(id, '>', retry_of), ' ' ORDER BY id) FROM builds), string_agg(concat(id, '>', build, ',', step), ' ' ORDER BY id) FROM reviews`

func TestUnlinkRecordsPointersBeforeItClearsThem(t *testing.T) {
	l := newLab(t, builds)
	l.policy("builds", l.keys(`{"children": "owned", "unlink": "all"}`))
	const want = "map[builds(retry_of):1 reviews(build):2 reviews(step):1]"
	if got := fmt.Sprint(l.dryRun("rows=2").Unlinked); got != want {
		t.Errorf("the preview would unlink %s", got)
	}
	if got := fmt.Sprint(l.run("builds", model.KindArchive, model.Request{}).Unlinked); got != want {
		t.Errorf("unlinked %s", got)
	}
	l.src.Expect(pointers, "3>|1>3, 2>3,2 3>3,2")
	l.arc.Expect(`SELECT string_agg(concat(link -> 'columns' ->> 0, child_key, old_values), ' ' ORDER BY link -> 'columns' ->> 0, child_key) FROM pgstow.unlinked`,
		"build{1}{1} build{2}{1} retry_of{3}{2} step{1}{1}")

	l.src.Exec(`UPDATE reviews SET build = NULL WHERE id = 2; ALTER TABLE reviews RENAME step TO stage; ALTER TABLE reviews RENAME TO opinions`)
	e := l.restore("builds", model.Restore{Where: "true"})
	if got := fmt.Sprint(e.Unlinked); got != "map[builds(retry_of):1 opinions(build):1 opinions(stage):1]" {
		t.Errorf("%s; relinked %s", summary(e), got)
	}
	l.src.Expect(strings.NewReplacer("reviews", "opinions", "step", "stage").Replace(pointers), "1> 2>1 3>2|1>1,1 2>,2 3>3,2")
	l.arc.Expect(`SELECT count(*) FROM pgstow.unlinked`, "0")
}

func TestAPointerThatIsNotOnRecordHoldsItsParent(t *testing.T) {
	l := newLab(t, builds+`UPDATE builds SET retry_of = NULL`)
	l.policy("builds", l.keys(`{"children": "owned", "unlink": ["reviews"]}`))
	l.midBatch(func() { l.src.Exec(`INSERT INTO reviews VALUES (4, 1)`) })
	l.remove("builds", "rows=1 blocked=1")
	l.src.Expect(`SELECT count(*) FROM reviews WHERE build = 1`, "3")
	l.arc.Expect(`SELECT count(*) FROM pgstow.unlinked`, "0")
}

func TestOneRunServesChildrenFirst(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE a (id int PRIMARY KEY, at timestamptz);
		CREATE TABLE part (id int PRIMARY KEY, a int REFERENCES a);
		CREATE TABLE z (id int PRIMARY KEY, at timestamptz, part int REFERENCES part);
		CREATE TABLE m (id int PRIMARY KEY, at timestamptz, z int REFERENCES z);
		INSERT INTO a VALUES (1, aged(99)); INSERT INTO part VALUES (1, 1); INSERT INTO z VALUES (1, aged(99), 1); INSERT INTO m VALUES (1, aged(99), 1)`)
	l.policy("a", children("part"))
	l.policy("m")
	l.policy("z")
	l.once("rows=3")
}

func TestAChainLeavesInOnePassWhateverItsOrder(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE versions (id int PRIMARY KEY, at timestamptz, next int REFERENCES versions);
		INSERT INTO versions SELECT n, aged(99 + n * 37 % 101), nullif(n + 1, 101) FROM generate_series(1, 100) AS n`)
	l.policy("versions", func(p *model.Policy) { p.BatchRows = 10 })
	l.dryRun("rows=100")
	batches := 0
	l.onConfirm = func() error {
		batches++
		return nil
	}
	if l.once("rows=100"); batches > 25 {
		t.Errorf("a chain of ten batches asked for permission %d times", batches)
	}
}
