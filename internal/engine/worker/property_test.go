package worker_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
)

// eachSeed runs a property under a few fixed seeds, or under as many as PGSTOW_TEST_SEEDS says.
func eachSeed(t *testing.T, property func(*testing.T, *rand.Rand)) {
	t.Helper()
	t.Parallel()
	seeds, err := strconv.ParseUint(os.Getenv("PGSTOW_TEST_SEEDS"), 10, 32)
	if err != nil {
		seeds = 3
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { property(t, rand.New(rand.NewPCG(seed, 1))) })
	}
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// ledger is the model of a table with a few keys: what each holds, and every row that has left.
type ledger struct {
	live    map[int]version
	history []string
	next    int
}

// version is a row's small value, and the seed of its large one.
type version struct{ n, body int }

func (m *ledger) line(id int, state string) string {
	return fmt.Sprintf("%d/%d/%d:%s", id, m.live[id].n, m.live[id].body, state)
}

func (m *ledger) leave(id int) {
	m.history = append(m.history, m.line(id, "deleted"))
	delete(m.live, id)
}

// step makes one random change to the model, and returns the statement that makes it on the source.
func (m *ledger) step(r *rand.Rand) string {
	id, other := r.IntN(6), r.IntN(6)
	row, exists := m.live[id]
	_, taken := m.live[other]
	m.next++
	body := fmt.Sprintf("rpad('%d ', %d, 'x')", m.next, pick(r, 10, 3000))
	switch choice := r.IntN(40); {
	case !exists:
		m.live[id] = version{m.next, m.next}
		return fmt.Sprintf("INSERT INTO t VALUES (%d, %d, %s)", id, m.next, body)
	case choice == 0:
		for id := range m.live {
			m.leave(id)
		}
		return "TRUNCATE t"
	case choice < 10:
		m.leave(id)
		return fmt.Sprintf("DELETE FROM t WHERE id = %d", id)
	case choice < 20 && !taken:
		delete(m.live, id)
		m.live[other] = row
		return fmt.Sprintf("UPDATE t SET id = %d WHERE id = %d", other, id)
	case choice < 26:
		m.live[id] = version{row.n, m.next}
		return fmt.Sprintf("UPDATE t SET body = %s WHERE id = %d", body, id)
	default:
		m.live[id] = version{m.next, row.body}
		return fmt.Sprintf("UPDATE t SET n = %d WHERE id = %d", m.next, id)
	}
}

// A transaction is applied as one batch or less, so waiting after each gives batches of its size.
func TestRandomChangesInRandomBatchesMatchAModel(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand) {
		l := newLab(t, `
			CREATE TABLE keyed (id int PRIMARY KEY, n int, body text); ALTER TABLE keyed ALTER body SET STORAGE EXTERNAL;
			CREATE TABLE keyless (LIKE keyed INCLUDING STORAGE); ALTER TABLE keyless REPLICA IDENTITY FULL`+
			pick(r, "", "; ALTER TABLE keyed ADD streamed_as_text int[]"))
		l.setPolicies("", model.Policy{Table: "keyed"}, model.Policy{Table: "keyless"})
		l.start()
		l.arc.Await(`SELECT count(*) FROM pgstow.mirrors WHERE state = 'mirroring'`, "2")
		m := &ledger{live: map[int]version{}}
		for range 12 {
			var statements []string
			for range 1 + r.IntN(pick(r, 3, 15, 80)) {
				statement := m.step(r) + " "
				statements = append(statements, strings.Replace(statement, " t ", " keyed ", 1), strings.Replace(statement, " t ", " keyless ", 1))
			}
			l.src.Exec(strings.Join(statements, ";"))
			want := slices.Clone(m.history)
			for id := range maps.Keys(m.live) {
				want = append(want, m.line(id, "live"))
			}
			slices.Sort(want)
			for _, view := range []string{"app.keyed", "app.keyless"} {
				l.arc.Await(historySQL(view, "id, '/', n, '/', split_part(body, ' ', 1)"), strings.Join(want, " "))
			}
		}
	})
}

// kinds pairs a type with an expression that makes a value of it from the integer g.
var kinds = [][2]string{
	{"int", "g"}, {"bigint", "g * 1000"}, {"text", "'t' || g"}, {"numeric(9, 2)", "g / 7.0"}, {"float8", "g / 3.0"}, {"bool", "g % 2 = 0"},
	{"jsonb", "jsonb_build_object('g', g)"}, {"int[]", "ARRAY[g, NULL]"}, {"mood", "'calm'"}, {"date", "date '2020-01-01' + g"},
}

// schema is a random table t with a child, and the migrations and changes that it goes through.
type schema struct {
	*rand.Rand
	// values maps each optional column to the expression that fills it.
	values      map[string]string
	names, rows int
	partitioned bool
}

func (s *schema) name() string {
	s.names++
	return fmt.Sprint("c", s.names)
}

func (s *schema) create() string {
	identity := pick(s.Rand, "PRIMARY KEY (id)", "PRIMARY KEY (id, tag)", "UNIQUE (id)")
	sql := `CREATE TYPE mood AS ENUM ('calm'); CREATE TABLE t (id int NOT NULL, tag text NOT NULL DEFAULT 'x', at timestamptz, UNIQUE (id), ` + identity + `)`
	leaves := []string{"t"}
	if s.partitioned = s.IntN(3) == 0; s.partitioned {
		leaves = []string{"t_0", "t_1"}
		sql += ` PARTITION BY HASH (id); CREATE TABLE t_0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
			CREATE TABLE t_1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)`
	}
	for _, leaf := range leaves {
		if strings.HasPrefix(identity, "UNIQUE") || s.IntN(4) == 0 {
			sql += "; ALTER TABLE " + leaf + " REPLICA IDENTITY FULL"
		}
	}
	return sql + `; CREATE TABLE child (id serial PRIMARY KEY, t int REFERENCES t (id) ON DELETE CASCADE);` + s.addColumn() + ";" + s.addColumn()
}

func (s *schema) addColumn() string {
	name, kind := s.name(), pick(s.Rand, kinds...)
	s.values[name] = "(" + kind[1] + ")::" + kind[0]
	return "ALTER TABLE t ADD " + name + " " + kind[0] + pick(s.Rand, "", " DEFAULT "+strings.NewReplacer("(g", "(5", " g", " 5", "[g", "[5").Replace(s.values[name]))
}

func (s *schema) migration() string {
	if len(s.values) == 0 {
		return s.addColumn()
	}
	column := pick(s.Rand, slices.Sorted(maps.Keys(s.values))...)
	switch s.IntN(7) {
	case 0:
		delete(s.values, column)
		return "ALTER TABLE t DROP " + column
	case 1:
		name := s.name()
		s.values[name] = s.values[column]
		delete(s.values, column)
		return "ALTER TABLE t RENAME " + column + " TO " + name
	case 2:
		s.values[column] = "g::text"
		return fmt.Sprintf("ALTER TABLE t ALTER %s DROP DEFAULT, ALTER %[1]s TYPE text", column)
	case 3:
		s.values[column] = "g"
		return fmt.Sprintf("ALTER TABLE t ALTER %s DROP DEFAULT, ALTER %[1]s TYPE int USING length(%[1]s::text)", column)
	case 4:
		return pick(s.Rand, "VACUUM FULL t", "TRUNCATE child", "TRUNCATE t CASCADE")
	default:
		return s.addColumn()
	}
}

func (s *schema) change() string {
	switch some := fmt.Sprintf(" WHERE id %% 7 = %d", s.IntN(7)); s.IntN(5) {
	case 0:
		return "DELETE FROM t" + some
	case 1:
		return "UPDATE t SET at = aged(99)" + some
	case 2:
		return "INSERT INTO child (t) SELECT id FROM t" + some
	}
	columns, values := "id, at", "g, aged(g % 3 * 20)"
	for _, name := range slices.Sorted(maps.Keys(s.values)) {
		columns, values = columns+", "+name, values+", "+s.values[name]
	}
	s.rows += 10
	return fmt.Sprintf("INSERT INTO t (%s) SELECT %s FROM generate_series(%d, %d) AS g", columns, values, s.rows-9, s.rows)
}

// Beside the first promise, which once checks, every value that was ever archived must stay as it was.
func TestRandomSchemasAndMigrationsKeepThePromises(t *testing.T) {
	eachSeed(t, func(t *testing.T, r *rand.Rand) {
		s := &schema{Rand: r, values: map[string]string{}}
		l := newLab(t, s.create())
		l.policy("t", allChildren, func(p *model.Policy) { p.BatchRows = 1 + r.IntN(12) })
		archived := bag{}
		for range 6 {
			for range 1 + r.IntN(8) {
				statement := pick(r, s.change, s.change, s.migration)()
				t.Log(statement)
				l.src.Exec(statement)
			}
			if r.IntN(8) == 0 {
				l.loseSlot()
			}
			l.once(`rows=\d+`)
			l.src.Expect(`SELECT count(*) FROM t WHERE at < aged(30)`, "0")
			now := l.readBag(l.arc, "id, value", `app.t AS r, jsonb_each_text(to_jsonb(r) - '_stow_state' - '_stow_archived_at') AS cell (key, json),
				translate(json, '[]{} "', '') AS text, replace(lower(text), 'null', '') AS value WHERE _stow_state <> 'live' AND json IS NOT NULL`)
			for cell, n := range archived {
				if now[cell] < n {
					t.Fatalf("the archived value %s changed or vanished", cell)
				}
			}
			archived = now
		}
	})
}
