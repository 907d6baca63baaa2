package worker_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/test/pgtest"
)

// roundTrip archives the rows of an insert twice, copied and then streamed, and restores them all.
func roundTrip(l *lab, table, insert string, rows int) {
	l.t.Helper()
	l.policy(table)
	for range 2 {
		l.src.Exec(insert)
		l.once(fmt.Sprintf("rows=%d", rows))
	}
	l.expect(fmt.Sprintf("rows=%d", 2*rows), l.restore(table, model.Restore{Where: "true"}))
	l.once("rows=0")
	if n := l.historySize(); n != 0 {
		l.t.Fatalf("%d restored rows are still listed as history", n)
	}
}

func TestAwkwardValuesUnderOddSettings(t *testing.T) {
	samples := map[string][]string{
		"float8": {"0.30000000000000004", "-0", "NaN", "-Infinity"}, "float4": {"1e-45"}, "numeric": {"1.500", "NaN", "Infinity"},
		"json": {`{"a":1,  "a":2}`, "null"}, "jsonb": {`{"big": 9007199254740993}`}, "date": {"0044-03-15 BC", "infinity"},
		"timestamptz": {"-infinity", "1883-01-01 00:00+05:53:28"}, "interval": {"-1 mon +2 days -3 s", "25 hours"}, "timetz": {"24:00+15"},
		"bytea": {`\x005c00ff`, ""}, "int[]": {"{{1,NULL},{3,4}}", "[0:1]={7,8}", "{}"}, "money": {"-1234.56"},
		"tstzrange": {"empty", "(,)"}, "int4multirange": {"{[1,3),[7,9)}"}, "text": {"tab\t line\n \\N \\. 名前 🙂", ""},
		"xml": {"<a/>text"}, "point": {"(0.1,1e-300)"}, "box[]": {"{(1,1),(0,0);(2,2),(1,1)}"}, "inet": {"::1/64", "10.0.0.1"},
		"char(4)": {"a"}, `"char"`: {"x"}, "name": {"n"}, "bit(3)": {"101"}, "varbit": {""}, "tsvector": {"a:1A b"}, "tsquery": {"a & !b"},
		"regclass": {"pg_class"}, "jsonpath": {"$.a[*]"}, "pg_lsn": {"1/2"}, "bool": {"t"}, "uuid": {"00000000-0000-0000-0000-000000000001"},
	}
	var columns, values []string
	for typeName, texts := range samples {
		columns = append(columns, fmt.Sprintf("c%d %s", len(columns), typeName))
		values = append(values, fmt.Sprintf("((ARRAY[$v$%s$v$])[n])::%s", strings.Join(texts, "$v$, $v$"), typeName))
	}
	l := newLab(t, `CREATE SEQUENCE ids; CREATE TABLE odd (id bigint PRIMARY KEY, at timestamptz, `+strings.Join(columns, ", ")+`)`)
	for _, setting := range []string{"DateStyle = 'SQL, DMY'", "IntervalStyle = sql_standard", "extra_float_digits = -3", "bytea_output = escape", "TimeZone = 'Asia/Kathmandu'"} {
		l.src.Exec("ALTER DATABASE " + l.src.Name + " SET " + setting)
		l.arc.Exec("ALTER DATABASE " + l.arc.Name + " SET " + setting)
	}
	// 600 rows take the COPY path when they are streamed.
	roundTrip(l, "odd", `INSERT INTO odd SELECT nextval('ids'), aged(99), `+strings.Join(values, ", ")+` FROM generate_series(1, 5) AS n, generate_series(1, 120) AS copies`, 600)
}

func TestTypesThatTheArchiveLacks(t *testing.T) {
	l := newLab(t, `
		CREATE EXTENSION cube; CREATE EXTENSION citext; CREATE SEQUENCE ids;
		CREATE TYPE mood AS ENUM ('calm'); CREATE DOMAIN temper AS mood; CREATE TYPE pair AS (a int, b text); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
		CREATE TABLE things (id positive, tag citext, m temper, at timestamptz, ms mood[], p pair, c cube, ps positive[], PRIMARY KEY (id, tag, m))`)
	roundTrip(l, "things", `INSERT INTO things VALUES (nextval('ids'), 'Ab', 'calm', aged(99), '{calm}', '(1,"x y")', '(1,2),(3,4)', '{1}'),
		(nextval('ids'), 'a"\', 'calm', aged(99), NULL, '(,)', NULL, NULL)`, 2)
	l.src.Exec(`ALTER TYPE mood ADD VALUE 'cross'`)
	l.src.Exec(`ALTER TYPE mood RENAME VALUE 'calm' TO 'quiet'; ALTER TYPE pair ADD ATTRIBUTE c int`)
	l.src.Exec(`INSERT INTO things VALUES (99, 'x', 'cross', aged(99), '{quiet,cross}')`)
	l.once(`rows=\d`)
	l.arc.Expect(`SELECT pg_typeof(id), m, ms[2] FROM app.things WHERE id = 99`, "integer|cross|cross")
}

func TestNamesThatNeedCare(t *testing.T) {
	long := strings.Repeat("long_", 12) + "no"
	l := newLab(t, fmt.Sprintf(`
		CREATE SCHEMA "Sales Dept"; CREATE SEQUENCE ids;
		CREATE TABLE "Sales Dept"."Order.Items" ("select" int PRIMARY KEY, at timestamptz, "a""b" text, "größe %%s" int, l int, u int, t int, r int, digest int, n int, d int);
		CREATE SCHEMA %[1]s1; CREATE TABLE %[1]s1.%[1]s1 (id int PRIMARY KEY, at timestamptz); INSERT INTO %[1]s1.%[1]s1 VALUES (1, aged(99));
		CREATE SCHEMA %[1]s2; CREATE TABLE %[1]s2.%[1]s1 (id int PRIMARY KEY, at timestamptz); INSERT INTO %[1]s2.%[1]s1 VALUES (2, aged(99))`, long))
	roundTrip(l, `"Sales Dept"."Order.Items"`, `INSERT INTO "Sales Dept"."Order.Items" VALUES (nextval('ids'), aged(99), 'x', 2)`, 1)
	l.policy(long + "1." + long + "1")
	l.policy(long + "2." + long + "1")
	l.once("rows=2")
	l.arc.Expect(`SELECT count(*) FROM "app__Sales Dept"."Order.Items"`, "2")
}

func TestKeylessRowsAreCountedOneByOne(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE log (at timestamptz, digest text, n json); ALTER TABLE log REPLICA IDENTITY FULL;
		INSERT INTO log SELECT day, NULL, '{}' FROM unnest('{2020-01-01,2999-01-01}'::date[]) AS day, generate_series(1, 3)`)
	l.policy("log", func(p *model.Policy) { p.BatchRows = 2 })
	l.once("rows=3")
	l.src.Exec(`UPDATE log SET digest = 'one' WHERE ctid = (SELECT min(ctid) FROM log); DELETE FROM log WHERE ctid = (SELECT min(ctid) FROM log WHERE digest IS NULL)`)
	l.once("rows=0")
	l.history("app.log", "digest", ":archived :archived :archived :deleted :live one:live")

	l.src.Exec(`INSERT INTO log SELECT '2021-01-01', 'twin', '{}' FROM generate_series(1, 5)`)
	l.policy("log", paused)
	l.once("rows=0 held.*")
	live := l.arc.Value(`SELECT live_table FROM pgstow.tables`)
	l.arc.Exec(fmt.Sprintf(`DELETE FROM %s WHERE ctid = (SELECT min(ctid) FROM %[1]s WHERE digest = 'twin')`, live))
	l.policy("log", func(p *model.Policy) { p.BatchRows = 2 })
	l.once("rows=5 repaired=1")
	l.expect("rows=5", l.restore("log", model.Restore{Where: "digest = 'twin'"}))
	l.once("rows=0")

	l.src.Exec(`ALTER TABLE log ADD level int DEFAULT 3`)
	l.once(`rows=\d`)
	l.arc.Expect(`SELECT count(*) FROM app.log WHERE _stow_state = 'deleted'`, "1")
}

func TestOtherKindsOfKey(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE covered (id int, at timestamptz, v text, PRIMARY KEY (id) INCLUDE (v));
		CREATE TABLE indexed (code text COLLATE "POSIX" NOT NULL, at timestamptz);
		CREATE UNIQUE INDEX by_code ON indexed (code); ALTER TABLE indexed REPLICA IDENTITY USING INDEX by_code;
		CREATE TABLE listed (path int[] PRIMARY KEY, at timestamptz);
		CREATE TABLE whole (id uuid PRIMARY KEY, at timestamptz); ALTER TABLE whole REPLICA IDENTITY FULL;
		CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE, at timestamptz);
		INSERT INTO covered VALUES (1, aged(1)); INSERT INTO indexed VALUES ('a', aged(1)); INSERT INTO listed VALUES ('{1,2}', aged(1));
		INSERT INTO whole VALUES (gen_random_uuid(), aged(1)); INSERT INTO deferred VALUES (1, aged(99)), (2, aged(1))`)
	for _, table := range []string{"covered", "indexed", "listed", "whole"} {
		l.policy(table)
	}
	l.once("rows=0")
	l.src.Exec(`UPDATE covered SET v = 'x', at = aged(99); UPDATE indexed SET code = 'b', at = aged(99);
		UPDATE listed SET path = '{3}', at = aged(99); UPDATE whole SET id = gen_random_uuid(), at = aged(99)`)
	l.once("rows=4")
	l.policy("deferred")
	l.refused("deferred has no replica identity")
	l.src.Exec(`ALTER TABLE deferred REPLICA IDENTITY FULL`)
	l.once("rows=1")
	l.src.Exec(`INSERT INTO deferred VALUES (3, aged(2)); UPDATE deferred SET id = 5 - id`)
	l.once("rows=0")
	l.history("app.deferred", "id", "1:archived 2:live 3:live")
}

func TestGeneratedColumns(t *testing.T) {
	l := newLab(t, `
		CREATE FUNCTION shout(text) RETURNS text LANGUAGE sql IMMUTABLE RETURN upper(left($1, 3));
		CREATE TABLE sums (id int GENERATED ALWAYS AS IDENTITY (START 500) PRIMARY KEY, at timestamptz, n int, body text,
			twice numeric(6, 2) GENERATED ALWAYS AS (n * 2) STORED, loud text GENERATED ALWAYS AS (shout(body) || n::text) STORED);
		ALTER TABLE sums ALTER body SET STORAGE EXTERNAL`)
	if l.src.Server.Version() >= 18 {
		l.src.Exec(`ALTER TABLE sums ADD thrice int GENERATED ALWAYS AS (n * 3) VIRTUAL`)
	}
	roundTrip(l, "sums", `INSERT INTO sums (at, n, body) VALUES (aged(99), 1, repeat('abc', 3000))`, 1)
	l.src.Exec(`UPDATE sums SET n = 21 WHERE id = 501; DELETE FROM sums WHERE id = 501; UPDATE sums SET n = 2`)
	l.once("rows=0")
	l.history("app.sums", "id, '/', twice, '/', loud", "500/4.00/ABC2:live 501/42.00/ABC21:deleted")
	if strings.Contains(l.log(), "reconciling") {
		t.Fatal("a reconcile made up for the stream")
	}
}

func TestPartitionsAreOneTable(t *testing.T) {
	l := newLab(t, `
		CREATE TABLE sales (id int, region text, at timestamptz, v text, PRIMARY KEY (id, region)) PARTITION BY LIST (region);
		CREATE TABLE sales_eu PARTITION OF sales FOR VALUES IN ('eu');
		CREATE TABLE sales_us (v text, at timestamptz, region text NOT NULL, id int NOT NULL);
		ALTER TABLE sales ATTACH PARTITION sales_us FOR VALUES IN ('us');
		INSERT INTO sales VALUES (1, 'eu', aged(99), 'a'), (2, 'us', aged(1), 'b'), (3, 'eu', aged(1), 'c');
		CREATE TABLE hits (at timestamptz, n int) PARTITION BY HASH (n);
		CREATE TABLE hits_0 PARTITION OF hits FOR VALUES WITH (MODULUS 2, REMAINDER 0); ALTER TABLE hits_0 REPLICA IDENTITY FULL;
		CREATE TABLE hits_1 PARTITION OF hits FOR VALUES WITH (MODULUS 2, REMAINDER 1); ALTER TABLE hits_1 REPLICA IDENTITY FULL;
		INSERT INTO hits SELECT aged(n * 10 - 5), n FROM generate_series(1, 8) AS n`)
	l.policy("sales")
	l.policy("hits")
	l.once("rows=6")
	l.src.Exec(`INSERT INTO sales VALUES (4, 'us', aged(99), 'd'); UPDATE sales SET region = 'us' WHERE id = 3; UPDATE hits SET at = aged(99) WHERE n = 1`)
	l.once("rows=2")
	l.arc.Expect(`SELECT region FROM app.sales WHERE id = 3 AND _stow_state = 'live'`, "us")
	l.policy("sales_eu")
	l.refused("put the policy on sales")
}

func TestAnInheritingTableIsLeftAlone(t *testing.T) {
	l := newLab(t, notes+`CREATE TABLE more (extra text) INHERITS (notes); INSERT INTO notes VALUES (1, aged(99)); INSERT INTO more VALUES (1, aged(99))`)
	l.policy("notes")
	l.matches(l.findings(model.Warning), "inherit from notes .*: more")
	l.once("rows=1")
	l.src.Expect(`UPDATE more SET extra = 'writable' RETURNING id`, "1")
}

func TestALatin1Source(t *testing.T) {
	t.Parallel()
	l := labOn(t, pgtest.Source(t, "ENCODING 'LATIN1'"), pgtest.Archive(t), `CREATE SEQUENCE ids; CREATE TABLE café (clé text PRIMARY KEY, at timestamptz, j jsonb)`)
	roundTrip(l, "café", `INSERT INTO café VALUES ('Émile' || nextval('ids'), aged(99), '"é"'), ('zoë' || nextval('ids'), aged(99), NULL)`, 2)
}

func TestTextThatHasNoUTF8FormStopsOnlyItsTable(t *testing.T) {
	for _, encoding := range []string{"SQL_ASCII", "WIN1252"} {
		t.Run(encoding, func(t *testing.T) {
			t.Parallel()
			const stray = `convert_from('\x81', current_setting('server_encoding'))`
			l := labOn(t, pgtest.Source(t, "ENCODING '"+encoding+"'"), pgtest.Archive(t),
				notes+`CREATE TABLE other (id int PRIMARY KEY, at timestamptz, "thé" text); INSERT INTO notes VALUES (1, aged(99), `+stray+`)`)
			l.policy("notes")
			l.policy("other")
			once := func() string {
				done, err := l.worker(1).Once(t.Context(), worker.Jobs(l.spec()))
				return fmt.Sprint(summary(done...), " ", err)
			}
			l.matches(once(), "notes.*0x81")
			l.src.Exec(`UPDATE notes SET body = 'a'`)
			l.once("rows=1")

			l.src.Exec(`INSERT INTO other VALUES (1, aged(99), 'before'); INSERT INTO notes VALUES (2, aged(99), ` + stray + `);
				INSERT INTO other VALUES (2, aged(99), 'café'), (3, now(), 'brève'); DELETE FROM other WHERE id = 3`)
			l.matches(once(), `rows=2 failed: notes.*no UTF-8 form.*0x81`)
			l.history("app.other", `"thé"`, "before:archived brève:deleted café:archived")
			l.awaitState("notes", model.Reconciling, "no UTF-8 form")
			l.src.Exec(`UPDATE notes SET body = 'b'`)
			l.once("rows=1")
			l.history("app.notes", "body", "a:archived b:archived")
		})
	}
}
