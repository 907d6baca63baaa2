package worker_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

func withTriggers(p *model.Policy) { p.AllowDeleteTriggers = true }

const replies = `CREATE TABLE replies (id int PRIMARY KEY, note int); INSERT INTO replies VALUES (1, 1), (2, 9);`

// onDelete gives notes a trigger with a body in PL/pgSQL.
func onDelete(when, body string) string {
	return fmt.Sprintf(`
		CREATE FUNCTION on_delete() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN %s; END$$;
		CREATE %s FOR EACH ROW EXECUTE FUNCTION on_delete();`, body, when)
}

const (
	afterDelete  = "TRIGGER t AFTER DELETE ON notes"
	beforeDelete = "TRIGGER t BEFORE DELETE ON notes"
	atCommit     = "CONSTRAINT TRIGGER t AFTER DELETE ON notes DEFERRABLE INITIALLY DEFERRED"
)

func TestWhatATriggerMayDo(t *testing.T) {
	for name, c := range map[string]struct{ trigger, want, replies string }{
		"insert":              {onDelete(afterDelete, `INSERT INTO replies VALUES (OLD.id + 10); RETURN NULL`), "rows=2", "1:1 2:9 11: 12:"},
		"keep a counter":      {onDelete(afterDelete, `UPDATE replies SET note = note - 1 WHERE id = 2; RETURN NULL`), "rows=2", "1:1 2:7"},
		"not delete":          {onDelete(afterDelete, `DELETE FROM replies WHERE note = OLD.id; RETURN NULL`), "rows=0 failed: .*deleted 1 rows of replies.*", "1:1 2:9"},
		"not delete later":    {onDelete(atCommit, `DELETE FROM replies WHERE note = OLD.id; RETURN NULL`), "rows=0 failed: .*deleted 1 rows of replies.*", "1:1 2:9"},
		"not truncate":        {onDelete(afterDelete, `TRUNCATE replies; RETURN NULL`), "rows=0 failed: .*pg_class.*", "1:1 2:9"},
		"not delete a sister": {`INSERT INTO notes VALUES (3, now());` + onDelete(afterDelete, `DELETE FROM notes WHERE id = 3; RETURN NULL`), "rows=0 failed: .*deleted 3 rows of notes where 2.*", "1:1 2:9"},
		"not work for a row that it keeps": {
			onDelete(beforeDelete, `IF OLD.id = 2 THEN RETURN OLD; END IF; UPDATE replies SET note = 0; RETURN NULL`), "rows=1 blocked=1", "1:1 2:9",
		},
		"raise for one row":       {onDelete(beforeDelete, `IF OLD.id = 1 THEN RAISE 'no'; END IF; RETURN OLD`), "rows=1 blocked=1", "1:1 2:9"},
		"raise for one row later": {onDelete(atCommit, `ASSERT OLD.id <> 1; RETURN NULL`), "rows=1 blocked=1", "1:1 2:9"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t, twoDue+replies+c.trigger)
			l.policy("notes", withTriggers)
			l.remove("notes", c.want)
			l.src.Expect(`SELECT string_agg(concat(id, ':', note), ' ' ORDER BY id) FROM replies`, c.replies)
			l.arc.Expect(`SELECT count(*) FROM pgstow.batches`, "0")
		})
	}
}

func TestNothingLeavesWhileTheSourceDoesNotCount(t *testing.T) {
	l := newLab(t, twoDue)
	l.policy("notes")
	l.src.Exec(`ALTER DATABASE ` + l.src.Name + ` SET track_counts = off`)
	l.refused("track_counts is off")
	l.once("rows=0 failed: track_counts is off.*")
}

// The sabotaged build does not see keys from outside a family, so only the backstop stands between a removal and a cascade.
func TestTheBackstopAloneCatchesACascade(t *testing.T) {
	for action, want := range map[string]string{"CASCADE": "deleted 1 rows of replies", "SET NULL": "updated 1 rows of replies"} {
		t.Run(action, func(t *testing.T) {
			l := newLab(t, twoDue+`CREATE TABLE replies (note int REFERENCES notes ON DELETE `+action+`); INSERT INTO replies VALUES (1)`)
			config := filepath.Join(t.TempDir(), "pgstow.yaml")
			l.must(os.WriteFile(config, fmt.Appendf(nil, `{data_dir: %q, archive: %q, sources: [{name: app, url: %q, policies: [{table: notes, age_column: at, archive_after: 30d}]}]}`,
				t.TempDir(), l.arc.URL, l.src.URL), 0o600))
			out, err := exec.CommandContext(t.Context(), pgtest.Binary(t, "sabotage_keys"), "once", "--config", config).CombinedOutput()
			if err == nil || !strings.Contains(string(out), want) {
				t.Fatalf("want a failure that says %q, got %v:\n%s", want, err, out)
			}
			l.src.Expect(`SELECT (SELECT count(*) FROM notes), count(note) FROM replies`, "2|1")
		})
	}
}

func TestKeysCompareAsTheirConstraintDoes(t *testing.T) {
	const types = `
		CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext; CREATE EXTENSION ltree SCHEMA ext;
		CREATE TYPE mood AS ENUM ('a', 'b'); CREATE DOMAIN inner_code AS char(4); CREATE DOMAIN code AS inner_code;`
	// The first key is referenced, under another spelling or type. The second is not.
	cases := [][5]string{
		{"char(6)", "text", "'ab'", "'cd'", "'ab  '"},
		{"code", "varchar", "'ab'", "'cd'", "'ab '"},
		{"text", "char(6)", "'ab'", "'cd'", "'ab'"},
		{"ext.citext", "ext.citext", "'Ann'", "'Bob'", "'ANN'"},
		{"ext.ltree", "ext.ltree", "'a.b'", "'a.c'", "'a.b'"},
		{"text COLLATE ext.anycase", "text COLLATE ext.anycase", "'Ann'", "'Bob'", "'ANN'"},
		{`text COLLATE "C"`, `text COLLATE "POSIX"`, "'a'", "'A'", "'a'"},
		{"numeric", "int", "1.00", "2.5", "1"},
		{"int", "bigint", "1", "2", "1"},
		{"interval", "interval", "'1 day'", "'2 days'", "'24 hours'"},
		{"mood", "mood", "'a'", "'b'", "'a'"},
		{"int[]", "int[]", "'{1,2}'", "'{1}'", "'{1,2}'"},
	}
	l := newLab(t, types)
	if !l.createAnycase() {
		cases = slices.DeleteFunc(cases, func(c [5]string) bool { return strings.Contains(c[0]+c[1], "anycase") })
	}
	for i, c := range cases {
		l.src.Exec(fmt.Sprintf(`
			CREATE TABLE p%d (id %s PRIMARY KEY, at timestamptz); CREATE TABLE c%[1]d (n int PRIMARY KEY, p %[3]s REFERENCES p%[1]d ON DELETE CASCADE);
			INSERT INTO p%[1]d VALUES (%[4]s, aged(99)), (%[5]s, aged(99)); INSERT INTO c%[1]d VALUES (1, %[6]s)`, i, c[0], c[1], c[2], c[3], c[4]))
		l.policy(fmt.Sprint("p", i))
	}
	l.once(fmt.Sprintf("rows=%d blocked=%[1]d", len(cases)))
	for i := range cases {
		l.policy(fmt.Sprint("p", i), allChildren)
	}
	l.once(fmt.Sprintf("rows=%d", len(cases)))
}

func TestAReferencingTableSwappedDuringRemovalLosesNothing(t *testing.T) {
	l := newLab(t, twoDue+`CREATE TABLE replies (note int REFERENCES notes ON DELETE CASCADE)`)
	l.policy("notes")
	l.midBatch(func() {
		l.src.Exec(`INSERT INTO replies VALUES (1); ALTER TABLE replies RENAME TO replies_before; CREATE TABLE replies (note int)`)
	})
	l.remove("notes", "rows=1 blocked=1")
	l.src.Expect(`SELECT count(*) FROM replies_before`, "1")
}

func TestLargeObjectsAreRefusedByName(t *testing.T) {
	l := newLab(t, `
		CREATE EXTENSION lo;
		CREATE TABLE managed (id int PRIMARY KEY, at timestamptz, body lo);
		CREATE TABLE plain (id int PRIMARY KEY, at timestamptz, scan oid); INSERT INTO plain VALUES (1, aged(99), lo_from_bytea(0, 'x'));
		CREATE TABLE numbers (LIKE plain INCLUDING ALL); INSERT INTO numbers VALUES (1, aged(99), 7)`)
	l.policy("managed")
	l.policy("plain")
	l.policy("numbers")
	l.refused(`^large_objects: column body of managed.*\nlarge_objects: column scan of plain[^\n]*$`)
	l.once("rows=1 failed: .*large objects.* failed: .*large objects.*")
}

func TestAnImplausibleAgeUnitIsRefused(t *testing.T) {
	l := newLab(t, `CREATE TABLE t (id serial PRIMARY KEY, at bigint)`)
	for _, c := range []struct{ values, unit, want string }{
		{"s", "ms", "year 1970; set age_unit to s$"},
		{"s * 1000", "us", "year 1970; set age_unit to ms$"},
		{"s * 1000", "s", `year \d{5}; set age_unit to ms$`},
		{"s, s * 1000", "ms", "year 1970; set age_unit to s$"},
		{"1, 2", "s", "year 1970; use a column"},
		{"s, 0, 1, 9223372036854775807", "s", "^$"},
	} {
		l.src.Exec(`TRUNCATE t; INSERT INTO t (at) SELECT unnest(ARRAY[` + c.values + `]) FROM (SELECT extract(epoch FROM aged(1))::bigint AS s) AS now`)
		l.policy("t", func(p *model.Policy) { p.AgeUnit = c.unit })
		l.refused(c.want)
	}
}
