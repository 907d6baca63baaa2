package worker_test

import (
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

// mirrored is a lab whose table notes has one archived row and one live.
func mirrored(t *testing.T, more string) *lab {
	t.Helper()
	l := newLab(t, notes+`INSERT INTO notes VALUES (1, aged(99), 'old'), (2, aged(1), 'young');`+more)
	l.policy("notes")
	l.once("rows=1")
	return l
}

func TestAnAddedColumn(t *testing.T) {
	l := mirrored(t, "")
	l.src.Exec(`ALTER TABLE notes ADD tag text; INSERT INTO notes VALUES (3, aged(1), 'brief', 'x'); DELETE FROM notes WHERE id = 3`)
	l.once("rows=0")
	if strings.Contains(l.log(), "reconciling") {
		t.Fatal("a column with no values caused a reconcile")
	}
	l.src.Exec(`ALTER TABLE notes ADD plan text NOT NULL DEFAULT 'basic'`)
	l.once("rows=0")
	l.history("app.notes", "id, tag, plan", "1:archived 2basic:live 3x:deleted")
}

func TestDroppedRenamedAndReusedColumnNames(t *testing.T) {
	l := mirrored(t, `ALTER TABLE notes ADD mail text DEFAULT 'm'`)
	l.src.Exec(`INSERT INTO notes VALUES (3, aged(99), 'three', 'm3'); ALTER TABLE notes DROP body; ALTER TABLE notes RENAME mail TO email;
		ALTER TABLE notes RENAME at TO made; INSERT INTO notes VALUES (4, aged(99), 'm4')`)
	l.once("rows=2")
	l.history("app.notes", "id, body, '/', email", "1old/m:archived 2young/m:live 3three/m3:archived 4/m4:archived")
	l.src.Exec(`ALTER TABLE notes ADD body int; INSERT INTO notes VALUES (5, aged(99), 'm5', 55)`)
	l.once("rows=1")
	l.history("app.notes", "id, body__old1, '/', body", "1old/:archived 2young/:live 3three/:archived 4/:archived 5/55:archived")
}

func TestColumnsThatTradeNames(t *testing.T) {
	l := mirrored(t, `ALTER TABLE notes ADD title text DEFAULT 'title'`)
	l.src.Exec(`ALTER TABLE notes RENAME body TO x; ALTER TABLE notes RENAME title TO body; INSERT INTO notes VALUES (3, now(), 'b', 't'); DELETE FROM notes WHERE id = 3;
		ALTER TABLE notes RENAME x TO title`)
	l.once("rows=0")
	l.history("app.notes", "title, '/', body", "b/t:deleted old/title:archived young/title:live")
}

func TestChangedTypesKeepValuesGrantsAndViews(t *testing.T) {
	l := mirrored(t, `ALTER TABLE notes ADD price numeric(6, 2) DEFAULT 1.25`)
	reader := l.arc.Name + "_reader"
	l.arc.Exec(`CREATE ROLE ` + reader + `; GRANT SELECT ON app.notes TO ` + reader + `; CREATE VIEW mine AS SELECT id FROM app.notes;
		CREATE VIEW total WITH (security_barrier) AS SELECT sum(id) FROM mine; GRANT SELECT (sum) ON total TO ` + reader)
	l.src.Exec(`ALTER TABLE notes ALTER id TYPE bigint; INSERT INTO notes VALUES (5000000000, aged(99), 'big');
		ALTER TABLE notes ALTER price TYPE numeric(6, 2) USING price * 100`)
	l.once("rows=1")
	l.history("app.notes", "id, '/', price", "1/1.25:archived 2/125.00:live 5000000000/125.00:archived")
	l.arc.Expect(`SELECT sum, has_table_privilege('`+reader+`', 'app.notes', 'SELECT'), has_column_privilege('`+reader+`', 'total', 'sum', 'SELECT') FROM total`, "5000000003|t|t")

	l.src.Exec(`ALTER TABLE notes ALTER body TYPE int USING length(body)`)
	l.once("rows=0")
	l.history("app.notes", "body__old1, '/', body", "big/:archived old/:archived young/5:live")
	l.expect("rows=0 failed: .*column body of notes.*--into.*", l.restore("notes", model.Restore{Where: "id = 1"}))
	l.expect("rows=1", l.restore("notes", model.Restore{Where: "id = 1", Into: "back"}))
	l.src.Expect(`SELECT body__old1 FROM back`, "old")

	l.arc.Exec(`CREATE MATERIALIZED VIEW prices AS SELECT price FROM app.notes`)
	l.src.Exec(`ALTER TABLE notes ALTER price TYPE text`)
	l.once("rows=0")
	l.arc.Expect(`SELECT pg_typeof(price), price, price__old1 FROM app.notes WHERE id = 1`, "text|1.25|1.25")
}

func TestChangedKeys(t *testing.T) {
	l := mirrored(t, "")
	for _, migration := range []string{
		`ALTER TABLE notes DROP CONSTRAINT notes_pkey, ADD PRIMARY KEY (id, body); INSERT INTO notes VALUES (2, aged(1), 'twin')`,
		`ALTER TABLE notes DROP CONSTRAINT notes_pkey, ADD ref serial PRIMARY KEY`,
		`ALTER TABLE notes DROP CONSTRAINT notes_pkey, REPLICA IDENTITY FULL; UPDATE notes SET at = aged(2)`,
		`ALTER TABLE notes ADD PRIMARY KEY (body), REPLICA IDENTITY DEFAULT; UPDATE notes SET at = aged(3)`,
	} {
		l.src.Exec(migration)
		l.once("rows=0")
		l.history("app.notes", "body", "old:archived twin:live young:live")
	}
}

func TestASwappedTableKeepsItsHistory(t *testing.T) {
	l := mirrored(t, "")
	l.src.Exec(`CREATE TABLE rebuilt (body text, id bigint PRIMARY KEY, at timestamptz); INSERT INTO rebuilt VALUES ('rebuilt', 2, aged(1)), ('new', 3, aged(99));
		ALTER TABLE notes RENAME TO notes_old; ALTER TABLE rebuilt RENAME TO notes`)
	l.once("rows=1")
	l.src.Exec(`INSERT INTO notes VALUES ('later', 4, aged(1)); DELETE FROM notes_old`)
	l.once("rows=0")
	l.history("app.notes", "body", "later:live new:archived old:archived rebuilt:live")
}

func TestARenamedTableIsFollowed(t *testing.T) {
	l := mirrored(t, "")
	l.src.Exec(`CREATE SCHEMA old; ALTER TABLE notes RENAME TO memos; ALTER TABLE memos SET SCHEMA old; INSERT INTO old.memos VALUES (3, aged(99))`)
	l.once("rows=1")
	l.policy("notes", paused)
	l.policy("old.memos")
	l.src.Exec(`INSERT INTO old.memos VALUES (4, aged(99))`)
	l.once("rows=1 held.*")
	l.history("app__old.memos", "id", "1:archived 2:live 3:archived 4:archived")
}

func TestADroppedTableAndADeletedPolicyLeaveTheirHistory(t *testing.T) {
	l := mirrored(t, `CREATE TABLE other (LIKE notes INCLUDING ALL); INSERT INTO other VALUES (1, aged(1))`)
	l.policy("other")
	l.once("rows=0")
	l.src.Exec(`INSERT INTO notes VALUES (3, now(), 'last'); DROP TABLE notes`)
	l.once("rows=0 failed: table notes does not exist.*")
	l.history("app.notes", "body", "last:deleted old:archived young:deleted")
	l.expect("rows=1", l.restore("notes", model.Restore{Where: "true", Into: "back"}))
	l.setPolicies("notes")
	l.setPolicies("other")
	l.once("rows=0")
	l.src.Expect(`SELECT count(*) FROM pg_publication_rel`, "0")
	l.history("app.other", "id", "1:live")
}

func TestPartitionsThatComeAndGo(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE parts (id int PRIMARY KEY, at timestamptz, v text) PARTITION BY RANGE (id);
		CREATE TABLE parts_0 PARTITION OF parts FOR VALUES FROM (0) TO (10); CREATE TABLE parts_2 PARTITION OF parts FOR VALUES FROM (20) TO (30);
		INSERT INTO parts VALUES (1, aged(1), 'first'), (2, aged(1), 'cut'), (21, aged(1), 'parted')`)
	l.policy("parts")
	l.once("rows=0")
	l.src.Exec(`CREATE TABLE parts_1 (LIKE parts INCLUDING ALL); INSERT INTO parts_1 VALUES (11, aged(99), 'came'), (12, aged(1), 'stays');
		ALTER TABLE parts ATTACH PARTITION parts_1 FOR VALUES FROM (10) TO (20)`)
	l.once("rows=1")
	if strings.Contains(l.log(), "reconciling") {
		t.Fatal("a new partition made the whole table reconcile")
	}
	l.src.Exec(`TRUNCATE parts_0; INSERT INTO parts VALUES (1, aged(1), 'second'); ALTER TABLE parts DETACH PARTITION parts_2`)
	l.once("rows=0")
	l.history("app.parts", "v", "came:archived cut:deleted first:deleted parted:deleted second:live stays:live")
}

func TestAPublicationThatSomeoneEdits(t *testing.T) {
	l := mirrored(t, "")
	edits := []string{"DROP PUBLICATION %I", "ALTER PUBLICATION %I SET (publish = ''insert'')", "ALTER PUBLICATION %I DROP TABLE notes"}
	if l.src.Server.Version() >= 15 {
		edits = append(edits, "ALTER PUBLICATION %I SET TABLE notes (id, at)", "ALTER PUBLICATION %I SET TABLE notes WHERE (id > 100)")
	}
	for _, edit := range edits {
		l.src.Exec(`DO $$ BEGIN EXECUTE (SELECT format('` + edit + `', pubname) FROM pg_publication); END $$`)
		l.src.Exec(`UPDATE notes SET body = body || '+'`)
		l.once("rows=0")
	}
	l.history("app.notes", "rtrim(body, '+')", "old:archived young:live")
	l.matches(l.log(), "publication was dropped or edited")
}

func TestARunningWorkerFollowsMigrations(t *testing.T) {
	l := mirrored(t, `CREATE TABLE other (LIKE notes INCLUDING ALL)`)
	l.policy("other")
	l.start()
	l.src.Exec(`ALTER TABLE notes ADD tags text[] DEFAULT '{a}'; INSERT INTO notes VALUES (3, now(), 'c', '{b}')`)
	l.arc.Await(historySQL("app.notes AS n", "id, to_jsonb(n) ->> 'tags'"), `1:archived 2["a"]:live 3["b"]:live`)

	l.src.Exec(`ALTER TABLE notes DROP CONSTRAINT notes_pkey; INSERT INTO other VALUES (1, aged(99))`)
	l.awaitAlert(model.AlertTableBroken, "notes", "replica identity")
	l.src.Exec(`UPDATE notes SET body = 'meanwhile' WHERE id = 2`)
	l.expect("rows=0 failed: .*replica identity.*", l.run("notes", model.KindArchive, model.Request{}))
	l.expect("rows=1", l.run("other", model.KindArchive, model.Request{}))
	l.src.Exec(`ALTER TABLE notes ADD PRIMARY KEY (id)`)
	l.arc.Await(historySQL("app.notes", "body"), "c:live meanwhile:live old:archived")
}
