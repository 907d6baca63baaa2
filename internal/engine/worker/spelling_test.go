package worker_test

import (
	"fmt"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

// mirrorOnly gives each table a policy that removes nothing.
func (l *lab) mirrorOnly(tables ...string) {
	for _, table := range tables {
		l.setPolicies(table, model.Policy{Table: table})
	}
}

// createAnycase makes the collation ext.anycase, which ignores case, unless the server was built without ICU.
func (l *lab) createAnycase() bool {
	if !l.src.HasICU() {
		return false
	}
	l.src.Exec(`CREATE COLLATION ext.anycase (provider = icu, locale = 'und-u-ks-level2', deterministic = false)`)
	return true
}

func TestAKeyRespeltToAnEqualValueIsTheSameRow(t *testing.T) {
	keys := []struct{ kind, first, second string }{
		{"numeric", "1.0", "1.00"}, {"bpchar", "a", "a  "}, {"interval", "1 day", "24:00:00"}, {"float8", "0", "-0"}, {"jsonb", "[1.0]", "[1.00]"},
		{"numeric[]", "{1}", "{1.0}"}, {"ext.citext", "ann", "ANN"}, {"text COLLATE ext.anycase", "ann", "ANN"},
	}
	l := newLab(t, `CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext`)
	if !l.createAnycase() {
		keys = keys[:len(keys)-1]
	}
	each := func(statements string) {
		for i, k := range keys {
			l.src.Exec(fmt.Sprintf(statements+" -- %.0[1]s", fmt.Sprint("t", i), k.kind, k.first, k.second))
		}
	}
	expect := func(spelling func(first, second string) string) {
		t.Helper()
		l.once("rows=0")
		for i, k := range keys {
			l.history(fmt.Sprint("app.t", i), "id, '/', length(body)", spelling(k.first, k.second))
		}
	}
	each(`CREATE TABLE %[1]s (id %[2]s PRIMARY KEY, body text); ALTER TABLE %[1]s ALTER body SET STORAGE EXTERNAL;
		INSERT INTO %[1]s VALUES ('%[3]s', repeat('x', 9000))`)
	for i := range keys {
		l.mirrorOnly(fmt.Sprint("t", i))
	}
	l.once("rows=0")

	each(`UPDATE %[1]s SET id = '%[4]s'`) // The large value is not sent.
	expect(func(_, second string) string { return second + "/9000:live" })
	each(`UPDATE %[1]s SET id = '%[3]s', body = 'a'; UPDATE %[1]s SET id = '%[4]s', body = 'ab'; UPDATE %[1]s SET id = '%[3]s'`)
	expect(func(first, _ string) string { return first + "/2:live" })
	each(`UPDATE %[1]s SET id = '%[4]s'`)
	l.loseSlot()
	expect(func(_, second string) string { return second + "/2:live" })

	each(`DELETE FROM %[1]s; INSERT INTO %[1]s VALUES ('%[3]s', 'abc'); DELETE FROM %[1]s; INSERT INTO %[1]s VALUES ('%[4]s', 'abcd')`)
	l.once("rows=0")
	for i := range keys {
		l.history(fmt.Sprint("app.t", i), "length(body)", "2:deleted 3:deleted 4:live")
	}
}

func TestARenamedEnumLabelIsTheSameRow(t *testing.T) {
	l := newLab(t, `
		CREATE TYPE stage AS ENUM ('new', 'open', 'held', 'idle');
		CREATE TABLE keyed (id stage PRIMARY KEY, n int); INSERT INTO keyed VALUES ('new', 1), ('open', 2), ('held', 3), ('idle', 4);
		CREATE TABLE keyless AS TABLE keyed; ALTER TABLE keyless REPLICA IDENTITY FULL;
		CREATE TABLE listed (id stage[] PRIMARY KEY, n int); INSERT INTO listed VALUES ('{new,open}', 1), ('{idle}', 2)`)
	l.mirrorOnly("keyed", "keyless", "listed")
	l.once("rows=0")
	both := func(statement string) { l.src.Exec(fmt.Sprintf(statement+";"+statement, "keyed", "keyless")) }
	both(`UPDATE %s SET n = 20 WHERE id = 'open'`)
	l.src.Exec(`ALTER TYPE stage RENAME VALUE 'open' TO 'active'`)
	both(`UPDATE %s SET n = n + 1 WHERE id IN ('active', 'held')`)
	l.src.Exec(`ALTER TYPE stage RENAME VALUE 'held' TO 'parked'; ALTER TYPE stage RENAME VALUE 'idle' TO 'asleep'`)
	both(`DELETE FROM %s WHERE id = 'parked'`)
	l.once("rows=0")
	for _, view := range []string{"app.keyed", "app.keyless"} {
		l.history(view, "id, n", "active21:live asleep4:live new1:live parked4:deleted")
	}
	l.history("app.listed", "id", "{asleep}:live {new,active}:live")

	l.src.Exec(`ALTER TYPE stage RENAME VALUE 'new' TO 'x'; ALTER TYPE stage RENAME VALUE 'active' TO 'new'; ALTER TYPE stage RENAME VALUE 'x' TO 'active'`)
	l.once("rows=0")
	for _, view := range []string{"app.keyed", "app.keyless"} {
		l.history(view, "id, n", "active1:live asleep4:live new21:live parked4:deleted")
	}
}

func TestXMLMirrorsWithNoRepair(t *testing.T) {
	const insert = `INSERT INTO %s SELECT %d + n, aged(99), x::xml, ARRAY[x::xml, NULL] FROM unnest(ARRAY[
		'<?xml version="1.0" encoding="UTF-8"?><a/>', E'\n\n\n<a/>', E'\n<a/>', E'<?xml version="1.0" encoding="LATIN1"?>\n\n<a>é</a>',
		E'<?xml version="1.1"?>\n<a/>', '', NULL]) WITH ORDINALITY AS u (x, n);`
	l := newLab(t, `CREATE TABLE keyed (id int PRIMARY KEY, at timestamptz, x xml, xs xml[]); CREATE TABLE keyless (LIKE keyed);
		ALTER TABLE keyless REPLICA IDENTITY FULL;`+fmt.Sprintf(insert+insert, "keyed", 0, "keyless", 0))
	l.policy("keyed")
	l.policy("keyless")
	l.once("rows=14")
	l.arc.Expect(`SELECT x::text FROM app.keyed WHERE id = 1`, `<?xml version="1.0" encoding="UTF-8"?><a/>`)
	l.src.Exec(fmt.Sprintf(insert+insert, "keyed", 10, "keyless", 10))
	l.once("rows=14")
}

func TestGeneratedColumnsThatDependOnTheTimeZone(t *testing.T) {
	l := newLab(t, `
		CREATE FUNCTION hour_of(timestamptz) RETURNS text LANGUAGE sql IMMUTABLE RETURN to_char($1, 'YYYY-MM-DD HH24');
		CREATE TABLE keyed (id int PRIMARY KEY, at timestamptz, bucket text GENERATED ALWAYS AS (hour_of(at)) STORED);
		CREATE TABLE keyless (LIKE keyed INCLUDING GENERATED); ALTER TABLE keyless REPLICA IDENTITY FULL`)
	l.src.Exec(`ALTER DATABASE ` + l.src.Name + ` SET timezone = 'Asia/Tokyo'`)
	l.policy("keyed")
	l.policy("keyless")
	l.once("rows=0")
	l.src.Exec(`SET timezone = 'Asia/Tokyo'; INSERT INTO keyless VALUES (1, '2020-01-01 10:00'); INSERT INTO keyed VALUES (1, '2020-01-01 10:00'); DELETE FROM keyed;
		SET timezone = 'America/Lima'; INSERT INTO keyed VALUES (2, '2020-01-01 11:00')`)
	l.once("rows=2")
	l.history("app.keyed", "bucket", "2020-01-01 10:deleted 2020-01-01 11:archived")
}

func TestPartitionsGetADefaultThatIsDroppedAtOnce(t *testing.T) {
	l := newLab(t, `CREATE TABLE t (id int PRIMARY KEY) PARTITION BY RANGE (id); CREATE TABLE t_1 PARTITION OF t DEFAULT PARTITION BY HASH (id);
		CREATE TABLE t_1_0 PARTITION OF t_1 FOR VALUES WITH (MODULUS 1, REMAINDER 0); INSERT INTO t VALUES (1)`)
	l.mirrorOnly("t")
	l.once("rows=0")
	l.src.Exec(`ALTER TABLE t ADD plan text DEFAULT 'basic'; ALTER TABLE t ALTER plan DROP DEFAULT`)
	l.once("rows=0")
	l.history("app.t", "plan", "basic:live")
}

func TestKeysOffTheSearchPathAreCopiedInChunks(t *testing.T) {
	l := newLab(t, `CREATE SCHEMA ext; CREATE EXTENSION ltree SCHEMA ext; CREATE EXTENSION citext SCHEMA ext;
		CREATE TABLE t (name ext.citext, n int, path ext.ltree, at timestamptz, PRIMARY KEY (name, n, path)) WITH (autovacuum_enabled = off);
		INSERT INTO t SELECT chr(65 + g % 26 + g / 26 % 2 * 32), g % 3, ('a.' || g)::ext.ltree, aged(g / 2400 * 99) FROM generate_series(1, 2500) g;
		UPDATE pg_class SET relpages = 1000000, reltuples = 2500 WHERE oid = 't'::regclass -- Rows that seem wide come in small chunks.`)
	l.policy("t")
	l.once("rows=101")
}
