package worker_test

import (
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

func (l *lab) restore(table string, request model.Restore) model.Execution {
	l.t.Helper()
	return l.run(table, model.KindRestore, model.Request{Restore: &request})
}

func TestRestoreNeverOverwrites(t *testing.T) {
	l := mirrored(t, "")
	l.src.Exec(`INSERT INTO notes VALUES (3, aged(99), 'other')`)
	l.once("rows=1")
	l.src.Exec(`INSERT INTO notes VALUES (1, now(), 'new')`)
	l.expect("rows=0 failed: .*keys of 1 of these rows.*--into.*", l.restore("notes", model.Restore{Where: "true"}))
	l.arc.Expect(`SELECT (SELECT count(*) FROM pgstow.kept), count(*) FROM pgstow.restoring`, "0|0")
	l.expect("rows=2", l.run("notes", model.KindRestore, model.Request{DryRun: true, Restore: &model.Restore{Where: "true", Into: "back"}}))
	l.src.Expect(`SELECT to_regclass('back') IS NULL`, "t")
	l.expect("rows=2", l.restore("notes", model.Restore{Where: "true", Into: "back"}))
	l.src.Expect(`SELECT string_agg(body, ' ' ORDER BY id) FROM back`, "old other")
	l.history("app.notes", "body", "new:live old:archived other:archived young:live")
}

func TestTheLatestVersionReturnsAndIsKeptForAWhile(t *testing.T) {
	l := mirrored(t, "")
	l.src.Exec(`INSERT INTO notes VALUES (1, aged(99), 'newer'); DELETE FROM notes WHERE id = 2`)
	l.once("rows=1")
	l.expect("rows=1", l.restore("notes", model.Restore{Where: "id < $1::int", Args: []string{"9"}, Keep: "1h"}))
	l.once("rows=0")
	l.history("app.notes", "body", "newer:live old:archived young:deleted")
	l.arc.Exec(`UPDATE pgstow.kept SET until = until - interval '61 min'`)
	l.once("rows=1")
	l.expect("rows=1", l.restore("notes", model.Restore{Where: "_stow_state = 'deleted'"}))
	l.history("app.notes", "body", "newer:archived old:archived young:live")
}

func TestRestoreNoticesATriggersEdits(t *testing.T) {
	l := mirrored(t, `CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE notes SET at = now() WHERE id = NEW.id; RETURN NULL; END'`)
	l.src.Exec(`CREATE CONSTRAINT TRIGGER stamp AFTER INSERT ON notes INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stamp()`)
	l.expect("rows=0 failed: .*trigger .*altered 1 .*", l.restore("notes", model.Restore{Where: "true"}))
	l.src.Expect(`SELECT count(*) FROM notes`, "1")
}

func TestRestoreAcrossSchemaChanges(t *testing.T) {
	l := mirrored(t, `ALTER TABLE notes ADD price numeric(6, 2) DEFAULT 1.25, ADD gone int DEFAULT 1`)
	l.src.Exec(`ALTER TABLE notes RENAME body TO text; ALTER TABLE notes DROP gone, ADD plan text NOT NULL DEFAULT 'basic', ALTER price TYPE numeric(6, 1)`)
	l.expect("rows=0 failed: .*price .*round.*", l.restore("notes", model.Restore{Where: "true"}))
	l.src.Exec(`ALTER TABLE notes ALTER price TYPE numeric(8, 3), ALTER id TYPE bigint`)
	l.expect("rows=1", l.restore("notes", model.Restore{Where: "gone = 1"}))
	l.src.Expect(`SELECT text, price, plan FROM notes WHERE id = 1`, "old|1.250|basic")
	l.history("app.notes", "id", "1:live 2:live")
}

func TestRestoreTakesTheChildrenOfThatVersionAndHeedsLimits(t *testing.T) {
	l := newLab(t, notes+`CREATE TABLE tags (note int REFERENCES notes, tag text PRIMARY KEY)`)
	l.policy("notes", allChildren)
	for _, version := range []string{"first", "second"} {
		l.src.Exec(`WITH n AS (INSERT INTO notes VALUES (1, aged(99), $1)) INSERT INTO tags VALUES (1, $1)`, version)
		l.once("rows=1")
	}
	limits := map[string]model.Condition{"tags": {SQL: "tag <> $1", Args: []string{"second"}}}
	l.expect("rows=0 failed: .*tags that you may not read", l.restore("notes", model.Restore{Where: "true", Limits: limits}))
	l.expect("rows=1", l.restore("notes", model.Restore{Where: "body = 'first'", Limits: limits, Into: "back"}))
	l.src.Expect(`SELECT tag FROM back_tags`, "first")
	l.expect("rows=1", l.restore("notes", model.Restore{Where: "true"}))
	l.src.Expect(`SELECT tag FROM tags`, "second")
}

// The types stay, or print alike, so only the mirrored rows show what the migration did.
func TestRestoreNoticesWhatAUsingChanged(t *testing.T) {
	const keyless = `ALTER TABLE notes DROP CONSTRAINT notes_pkey, REPLICA IDENTITY FULL;`
	for name, c := range map[string]struct{ before, migration, refused string }{
		"another unit":             {"", `ALTER TABLE notes ALTER cents TYPE bigint USING cents * 100`, "cents"},
		"without a key":            {keyless, `ALTER TABLE notes ALTER cents TYPE int USING cents * 100`, "cents"},
		"in one row only":          {"", `ALTER TABLE notes ALTER body TYPE text USING nullif(body, 'third')`, "body"},
		"values that trade places": {"", `ALTER TABLE notes ALTER open TYPE boolean USING NOT open`, "open"},
		"the key":                  {"", `ALTER TABLE notes ALTER id TYPE bigint USING id + 100`, "id"},
		"a narrower type":          {"", `ALTER TABLE notes ALTER price TYPE numeric(3, 2) USING price / 10`, "price"},
		"plain casts":              {"", `ALTER TABLE notes ALTER cents TYPE numeric(9, 2), ALTER price TYPE numeric(5, 1), ALTER id TYPE bigint`, ""},
		"no migration":             {"", `CLUSTER notes USING notes_pkey`, ""},
	} {
		t.Run(name, func(t *testing.T) {
			l := mirrored(t, c.before+`ALTER TABLE notes ADD cents int DEFAULT 5, ADD open boolean DEFAULT true, ADD price numeric(6, 2) DEFAULT 1.5;
				INSERT INTO notes VALUES (3, aged(1), 'third', 7, false, 12.25)`)
			l.src.Exec(c.migration)
			l.src.Exec(`INSERT INTO notes VALUES (4, aged(99), 'later', 9, true, 1)`)
			l.once("rows=1")
			l.expect("rows=1", l.restore("notes", model.Restore{Where: "body = 'later'"}))
			if c.refused == "" {
				l.expect("rows=1", l.restore("notes", model.Restore{Where: "body = 'old'"}))
				return
			}
			l.expect("rows=0 failed: .*changed the values in column "+c.refused+" of notes.*--into", l.restore("notes", model.Restore{Where: "body = 'old'"}))
			l.expect("rows=1", l.restore("notes", model.Restore{Where: "body = 'old'", Into: "back"}))
		})
	}
}
