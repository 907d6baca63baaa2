package retention_test

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/test/pgtest"
)

// restoreCase has a schema of its own, which @ stands for. Rows whose at is in 2020 leave under the policies, then
// the migration runs, and then rows of @.t are restored.
type restoreCase struct {
	name, setup, migration string
	// policies are for these tables. Default: t, with all its children.
	policies []model.Policy
	request  model.Restore
	// refusal matches the error of both the dry run and the restore. Either way, query must then print want.
	refusal, query, want string
}

const (
	oldAndYoung = `CREATE TABLE @.t (id int PRIMARY KEY, at timestamptz, v %s); INSERT INTO @.t VALUES (1, '2020-01-01', %s), (2, now(), %s), (3, now(), %s);`
	anyCase     = `CREATE COLLATION @.anycase (provider = icu, locale = 'und-u-ks-level2', deterministic = false);`
	twoParents  = `CREATE TABLE @.t (k %s PRIMARY KEY, at timestamptz); CREATE TABLE @.c (id int PRIMARY KEY, k %s REFERENCES @.t);
		INSERT INTO @.t VALUES (%s, '2020-01-01'), (%s, '2020-01-02'); INSERT INTO @.c VALUES (1, %s), (2, %[4]s);`
	customers = `CREATE TABLE @.regions (id int PRIMARY KEY, at timestamptz); CREATE TABLE @.customers (id int PRIMARY KEY, at timestamptz, region int REFERENCES @.regions);
		CREATE TABLE @.t (id int PRIMARY KEY, at timestamptz, customer int REFERENCES @.customers);
		INSERT INTO @.regions VALUES (5, '2020-01-01'); INSERT INTO @.customers VALUES (7001, '2020-01-01', 5), (7002, '2020-01-01', 5);
		INSERT INTO @.t VALUES (1, '2020-01-01', 7001);`
	values   = `SELECT string_agg(concat(v), ' ' ORDER BY id) FROM @.t`
	children = `SELECT string_agg(id::text, ' ' ORDER BY id) FROM @.c`
)

var (
	firstOnly   = model.Restore{Where: "at = '2020-01-01'"}
	eachAlone   = []model.Policy{{Table: "t"}, {Table: "customers"}, {Table: "regions"}}
	polymorphic = []model.Reference{{Table: "@.c", Columns: []string{"owner"}, Where: "kind = 'T'"}}
)

var restoreCases = []restoreCase{
	{name: "a char(n) key that a text column pads", setup: fmt.Sprintf(twoParents, "char(6)", "text", "'ab'", "'cd'", "'ab  '"),
		request: firstOnly, query: children, want: "1"},
	{name: "a text key in a char(n) column", setup: fmt.Sprintf(twoParents, "text", "char(6)", "'ab'", "'cd'", "'ab'"),
		request: firstOnly, query: children, want: "1"},
	{name: "a citext key", setup: fmt.Sprintf(twoParents, "citext", "citext", "'Ann'", "'Bob'", "'aNN'"), request: firstOnly, query: children, want: "1"},
	{name: "a collation that ignores case", setup: anyCase + fmt.Sprintf(twoParents, "text COLLATE @.anycase", "text COLLATE @.anycase", "'Émile'", "'Emile'", "'éMILE'"),
		request: firstOnly, query: children, want: "1"},
	{name: "a numeric key in an integer column", setup: fmt.Sprintf(twoParents, "numeric", "int", "1.00", "2", "1"), request: firstOnly, query: children, want: "1"},
	{name: "a foreign key that was dropped", setup: fmt.Sprintf(twoParents, "int", "int", "1", "2", "1"), migration: `ALTER TABLE @.c DROP CONSTRAINT c_k_fkey`,
		request: firstOnly, query: children, want: "1"},
	{name: "a child table that was dropped", setup: fmt.Sprintf(twoParents, "int", "int", "1", "2", "1"), migration: `DROP TABLE @.c`,
		request: firstOnly, query: `SELECT k FROM @.t`, want: "1"},
	{name: "a declared link of another type, with a where", policies: []model.Policy{{Table: "t", References: polymorphic}},
		setup: `CREATE TABLE @.t (id int PRIMARY KEY, at timestamptz); CREATE TABLE @.c (id int PRIMARY KEY, kind text, owner text);
			INSERT INTO @.t VALUES (1, '2020-01-01'), (2, '2020-01-02'); INSERT INTO @.c VALUES (1, 'T', '1'), (2, 'T', '2'), (3, 'U', 'x')`,
		request: firstOnly, query: children, want: "1 3"},
	{name: "a chain", policies: []model.Policy{{Table: "t", Children: model.Children{Tables: []string{"@.t"}}}},
		setup: `CREATE TABLE @.t (id int PRIMARY KEY, at timestamptz, up int REFERENCES @.t);
			INSERT INTO @.t SELECT n, CASE n WHEN 1 THEN '2020-01-01' ELSE now() END, nullif(n - 1, 0) FROM generate_series(1, 30) n`,
		request: firstOnly, query: `SELECT count(*) FROM @.t`, want: "30"},
	{name: "tables that reference each other",
		setup: `CREATE TABLE @.t (id int PRIMARY KEY, at timestamptz, first int); CREATE TABLE @.c (id int PRIMARY KEY, t int REFERENCES @.t);
			INSERT INTO @.t VALUES (1, '2020-01-01', 4); INSERT INTO @.c VALUES (4, 1); ALTER TABLE @.t ADD FOREIGN KEY (first) REFERENCES @.c`,
		query: children, want: "4"},

	{name: "a column swapped for a copy", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"),
		migration: `ALTER TABLE @.t ADD w bigint; UPDATE @.t SET w = v; ALTER TABLE @.t DROP v; ALTER TABLE @.t RENAME w TO v`, query: values, want: "42 7 8"},
	{name: "a column swapped for one in another unit", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"),
		migration: `ALTER TABLE @.t ADD w bigint; UPDATE @.t SET w = v * 100; ALTER TABLE @.t DROP v; ALTER TABLE @.t RENAME w TO v`,
		refusal:   "column v of .* filled by a migration", query: values, want: "700 800"},
	{name: "a column moved to another name and unit", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"),
		migration: `ALTER TABLE @.t ADD cents bigint; UPDATE @.t SET cents = v * 100; ALTER TABLE @.t DROP v`,
		refusal:   "column cents of .* from their v", query: `SELECT count(*) FROM @.t`, want: "2"},
	{name: "a column dropped, and another added", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"),
		migration: `ALTER TABLE @.t DROP v, ADD note text; UPDATE @.t SET note = 'x' WHERE id = 2`, query: `SELECT count(*), count(note) FROM @.t`, want: "3|1"},
	{name: "a column added with a default that is gone again", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"),
		migration: `ALTER TABLE @.t ADD plan text DEFAULT 'basic'; ALTER TABLE @.t ALTER plan DROP DEFAULT`, query: `SELECT plan FROM @.t WHERE id = 1`, want: "basic"},
	{name: "a serial column added", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"), migration: `ALTER TABLE @.t ADD n serial`,
		query: `SELECT n FROM @.t WHERE id = 1`, want: "3"},
	{name: "timestamp to timestamptz in some zone", setup: fmt.Sprintf(oldAndYoung, "timestamp", "'2020-01-15 12:00'", "'2020-01-15 12:00'", "NULL"),
		migration: `ALTER TABLE @.t ALTER v TYPE timestamptz USING v AT TIME ZONE 'America/New_York'`, refusal: "column v of", query: `SELECT count(*) FROM @.t`, want: "2"},
	{name: "timestamp to date", setup: fmt.Sprintf(oldAndYoung, "timestamp", "'2020-01-15 12:00'", "'2020-01-15 12:00'", "NULL"),
		migration: `ALTER TABLE @.t ALTER v TYPE date`, refusal: "column v of .* has become date", query: `SELECT count(*) FROM @.t`, want: "2"},
	{name: "text to jsonb", setup: fmt.Sprintf(oldAndYoung, "text", `'{"a":1}'`, `'[2,3]'`, "NULL"), migration: `ALTER TABLE @.t ALTER v TYPE jsonb USING v::jsonb`,
		query: values, want: `{"a": 1} [2, 3] `},
	{name: "text to int, which an old value is not", setup: fmt.Sprintf(oldAndYoung, "text", "'many'", "'7'", "'8'"), migration: `ALTER TABLE @.t ALTER v TYPE int USING v::int`,
		refusal: "does not fit column v of", query: values, want: "7 8"},
	{name: "bigint to real", setup: fmt.Sprintf(oldAndYoung, "bigint", "123456789012", "7", "8"), migration: `ALTER TABLE @.t ALTER v TYPE real`,
		refusal: "column v of", query: values, want: "7 8"},
	{name: "a shorter varchar", setup: fmt.Sprintf(oldAndYoung, "varchar(9)", "'too long'", "'a'", "'b'"), migration: `ALTER TABLE @.t ALTER v TYPE varchar(2)`,
		refusal: "column v of .* round or cut", query: values, want: "a b"},

	{name: "a new check", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"), migration: `ALTER TABLE @.t ADD CONSTRAINT small CHECK (v < 10)`,
		refusal: "small", query: values, want: "7 8"},
	{name: "a unique value that is taken", setup: fmt.Sprintf(oldAndYoung, "int UNIQUE", "42", "7", "8"), migration: `UPDATE @.t SET v = 42 WHERE id = 2`,
		refusal: `\(v\)=\(42\)`, query: values, want: "42 8"},
	{name: "a key that is taken", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"), migration: `INSERT INTO @.t VALUES (1, now(), 6)`,
		refusal: `such as \(id\)=\(1\)`, query: values, want: "6 7 8"},
	{name: "an archived parent", setup: customers, policies: eachAlone, refusal: "7001.*customers.*--with-parents", query: `SELECT count(*) FROM @.t`, want: "0"},
	{name: "archived parents, brought along", setup: customers, policies: eachAlone, request: model.Restore{WithParents: true},
		query: `SELECT c.id, r.id FROM @.customers c, @.regions r`, want: "7001|5"},
	{name: "a parent in a table that the caller does not manage", setup: customers, policies: eachAlone,
		request: model.Restore{WithParents: true, ParentsOnlyFrom: []string{"elsewhere"}}, refusal: "customers, which you do not manage", query: `SELECT count(*) FROM @.t`, want: "0"},
	{name: "a parent that was never archived", setup: customers, policies: eachAlone[:1], migration: `DELETE FROM @.customers`,
		request: model.Restore{WithParents: true}, refusal: "neither on the source nor archived.*7001", query: `SELECT count(*) FROM @.t`, want: "0"},
	{name: "an archived parent by a declared link", policies: []model.Policy{{Table: "t"}, {Table: "p", References: []model.Reference{{Table: "@.t", Columns: []string{"p"}}}}},
		setup:   `CREATE TABLE @.p (id int PRIMARY KEY, at timestamptz); CREATE TABLE @.t (LIKE @.p INCLUDING ALL, p int); INSERT INTO @.p VALUES (9, '2020-01-01'); INSERT INTO @.t VALUES (1, '2020-01-01', 9)`,
		refusal: `\(id\)=\(9\).*--with-parents`, query: `SELECT count(*) FROM @.t`, want: "0"},
	{name: "an insert trigger that fills side tables",
		setup: `CREATE TABLE @.t (id int PRIMARY KEY, at timestamptz); CREATE TABLE @.stats (t int PRIMARY KEY REFERENCES @.t, hits int);
			CREATE TABLE @.tags (t int REFERENCES @.t, tag text); ALTER TABLE @.tags REPLICA IDENTITY FULL; CREATE TABLE @.log (t int);
			CREATE FUNCTION @.fill() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
				INSERT INTO @.stats VALUES (NEW.id, 0); INSERT INTO @.tags VALUES (NEW.id, 'new'); INSERT INTO @.log VALUES (NEW.id); RETURN NULL; END$$;
			CREATE TRIGGER fill AFTER INSERT ON @.t FOR EACH ROW EXECUTE FUNCTION @.fill();
			INSERT INTO @.t VALUES (1, '2020-01-01'); UPDATE @.stats SET hits = 9; INSERT INTO @.tags VALUES (1, 'old')`,
		query: `SELECT hits, (SELECT string_agg(tag, ' ' ORDER BY tag) FROM @.tags), (SELECT count(*) FROM @.log) FROM @.stats`, want: "9|new old|2"},
	{name: "an insert trigger that alters the row", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"),
		migration: `CREATE FUNCTION @.zero() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.v := 0; RETURN NEW; END';
			CREATE TRIGGER zero BEFORE INSERT ON @.t FOR EACH ROW EXECUTE FUNCTION @.zero()`, refusal: "trigger or rule .* altered 1", query: values, want: "7 8"},

	{name: "into a table that has some of the rows", setup: `CREATE TABLE @.t (at timestamptz, v int); ALTER TABLE @.t REPLICA IDENTITY FULL;
			INSERT INTO @.t VALUES ('2020-01-01', 1), ('2020-01-01', 1), ('2020-01-01', 2); CREATE TABLE @.back AS SELECT * FROM @.t ORDER BY v LIMIT 1`,
		request: model.Restore{Into: "@.back"}, query: `SELECT string_agg(v::text, ' ' ORDER BY v) FROM @.back`, want: "1 1 2"},
	{name: "into a table that lacks a column", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8") + `CREATE TABLE @.back (id int, at timestamptz)`,
		request: model.Restore{Into: "@.back"}, refusal: "has no column v", query: `SELECT count(*) FROM @.back`, want: "0"},
	{name: "into the table itself", setup: fmt.Sprintf(oldAndYoung, "int", "42", "7", "8"), request: model.Restore{Into: "@.t"}, refusal: "itself", query: values, want: "7 8"},
}

// fixedSpec is a store in which nothing changes.
type fixedSpec struct{ spec model.Spec }

func (f fixedSpec) Confirm(context.Context) (model.Spec, error)                   { return f.spec, nil }
func (fixedSpec) ArchivePosition() model.ArchivePosition                          { return model.ArchivePosition{} }
func (fixedSpec) SetArchivePosition(context.Context, model.ArchivePosition) error { return nil }

func inSchema(i int, text string) string { return strings.ReplaceAll(text, "@", fmt.Sprint("case", i)) }

func (c restoreCase) policiesIn(i int) (policies []model.Policy) {
	if c.policies == nil {
		c.policies = []model.Policy{{Table: "t"}}
	}
	for _, p := range c.policies {
		p.Table, p.AgeColumn, p.ArchiveAfter = inSchema(i, "@."+p.Table), "at", "30d"
		if len(p.Children.Tables) > 0 {
			p.Children = model.Children{Tables: []string{inSchema(i, p.Children.Tables[0])}}
		} else {
			p.Children.All = len(c.policies) == 1
		}
		if len(p.References) > 0 {
			reference := p.References[0]
			reference.Table = inSchema(i, reference.Table)
			p.References = []model.Reference{reference}
		}
		policies = append(policies, p)
	}
	return policies
}

// casesFor allows for servers that were built without ICU. Such a source cannot make a collation that ignores case,
// and such an archive must refuse to guess at one.
func casesFor(source, archive *pgtest.DB) []restoreCase {
	cases := slices.Clone(restoreCases)
	i := slices.IndexFunc(cases, func(c restoreCase) bool { return strings.Contains(c.setup, anyCase) })
	if !source.HasICU() {
		return slices.Delete(cases, i, i+1)
	}
	if !archive.HasICU() {
		cases[i].refusal, cases[i].want = "cannot compare k of .* as the source does.*ICU", ""
	}
	return cases
}

func TestARestoreIsExactOrSaysWhyNot(t *testing.T) {
	t.Parallel()
	source, archive := pgtest.Source(t), pgtest.Archive(t)
	spec := model.Spec{Source: model.Source{Name: "app", URL: source.URL, Archive: archive.URL}}
	cases := casesFor(source, archive)
	setup, migration, jobs := "CREATE EXTENSION citext", "", []model.Execution{}
	for i, c := range cases {
		setup, migration = setup+inSchema(i, "; CREATE SCHEMA @;"+c.setup), migration+";"+inSchema(i, c.migration)
		spec.Policies = append(spec.Policies, c.policiesIn(i)...)
		c.request.Where, c.request.Into = cmp.Or(c.request.Where, "true"), inSchema(i, c.request.Into)
		for _, dryRun := range []bool{true, false} {
			jobs = append(jobs, model.Execution{Table: inSchema(i, "@.t"), Kind: model.KindRestore, Request: model.Request{DryRun: dryRun, Restore: &c.request}})
		}
	}
	run := func(jobs []model.Execution) []model.Execution {
		done, err := worker.New(worker.Options{Spec: spec, Control: fixedSpec{spec}}).Once(t.Context(), jobs)
		pgtest.Must(t, err)
		return done
	}
	source.Exec(setup)
	for _, e := range run(worker.Jobs(spec)) {
		if e.Status != model.Succeeded || e.Rows == 0 {
			t.Fatalf("removal from %s took %d rows: %s %s", e.Table, e.Rows, e.Status, e.Error)
		}
	}
	source.Exec(migration)
	done := run(jobs)
	for i, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			for _, e := range done[2*i : 2*i+2] {
				if (e.Error == "") != (c.refusal == "") || !regexp.MustCompile(c.refusal).MatchString(e.Error) {
					t.Errorf("with dry run %t, want the error /%s/, got: %s", e.DryRun, c.refusal, e.Error)
				}
			}
			if dry, done := done[2*i], done[2*i+1]; dry.Rows != done.Rows {
				t.Errorf("the dry run counted %d rows, and the restore %d", dry.Rows, done.Rows)
			}
			if got := source.Value(inSchema(i, c.query)); got != c.want {
				t.Errorf("the source has %q, want %q", got, c.want)
			}
		})
	}
}
