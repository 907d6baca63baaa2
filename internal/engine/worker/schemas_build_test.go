package worker_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
)

// sharedTypes is what every random schema may use. citext is off the search_path on purpose.
const sharedTypes = `
	CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext; CREATE DOMAIN ext.code AS varchar(20);
	CREATE TYPE mood AS ENUM ('calm');
	CREATE TABLE ext.audit (uid int);
	CREATE FUNCTION ext.veto() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN CASE WHEN OLD.uid % 4 <> 0 THEN OLD END; END';
	CREATE FUNCTION ext.object() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN IF OLD.uid % 5 = 0 THEN RAISE 'in dispute'; END IF; RETURN OLD; END$$;
	CREATE FUNCTION ext.audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO ext.audit VALUES (OLD.uid); RETURN OLD; END';
	CREATE FUNCTION ext.sweep() RETURNS trigger LANGUAGE plpgsql AS $$
		BEGIN EXECUTE format('DELETE FROM %I.bystander WHERE uid = %s', TG_TABLE_SCHEMA, OLD.uid); RETURN OLD; END$$;`

// keyKind is a type of key. value makes a key of the integer uid, and respelt an equal one in other bytes where
// the type allows. A column that points at the key has the type pointer, if that is set. A $ stands for the schema.
type keyKind struct{ column, pointer, value, respelt string }

var keyKinds = []keyKind{
	{"int", "bigint", "uid", "uid"},
	{"bigint", "", "uid * 1000", "uid * 1000"},
	{"uuid", "", "md5(uid::text)::uuid", "md5(uid::text)::uuid"},
	{"date", "", "date '2020-01-01' + uid", "date '2020-01-01' + uid"},
	{`text COLLATE "C"`, "text", `'k"\,' || uid`, `'k"\,' || uid`},
	{"ext.code", "text", "'k' || uid", "'k' || uid"},
	{"text COLLATE ext.anycase", "", "'key' || uid", "'KEY' || uid"},
	{"ext.citext", "", "'key' || uid", "'Key' || uid"},
	{"char(8)", "text", "'k' || uid", "'k' || uid || '  '"},
	{"numeric", "", "uid::numeric", "uid::numeric(9, 2)"},
	{"interval", "", "uid * interval '1 day'", "uid * interval '24 hours'"},
	{"float8", "", "(uid - 1)::float8", "-(1 - uid)::float8"},
	{"$.label", "", "(enum_range(NULL::$.label))[uid]", "(enum_range(NULL::$.label))[uid]"},
}

// randomTable is a table of a random schema. Its column uid never changes, and tells which row is which.
type randomTable struct {
	name string
	key  keyKind
	// composite adds the column tenant to the key. byAge partitions the table by at; nothing can then point at it.
	composite, keyless, byAge, partitioned bool
	// twins gives some rows an identical second copy; nothing can then point at it either.
	twins    bool
	pointers []pointer
	// payload lists the columns that migrations change, and values gives each one's expression.
	payload []string
	values  map[string]string
	rows    int
}

// pointer is a column that points at another table, by a foreign key with an action or by a policy's references.
type pointer struct {
	column string
	to     *randomTable
	action string
}

const undeclared = "no foreign key"

func (p pointer) clears() bool { return strings.HasPrefix(p.action, "SET") }

// randomSchema is a few linked tables, with policies, in a schema of their own.
type randomSchema struct {
	*rand.Rand
	name     string
	tables   []*randomTable
	policies []model.Policy
	// anycase tells whether the server has a collation that ignores case.
	anycase bool
	// due is a condition on the first table for the rows that its policy lets go.
	due string
	// vetoes and sweeps are set if some trigger keeps rows, or deletes those of another table.
	triggers, vetoes, sweeps bool
	names                    int
	// script holds every statement so far, and sent counts those that have run.
	script []string
	sent   int
}

func (s *randomSchema) add(format string, args ...any) {
	s.script = append(s.script, strings.ReplaceAll(fmt.Sprintf(format, args...), "$.", s.name+"."))
}

func (s *randomSchema) oneIn(n int) bool { return s.IntN(n) == 0 }

func (s *randomSchema) fresh(prefix string) string {
	s.names++
	return fmt.Sprint(prefix, s.names)
}

func newRandomSchema(seed uint64, anycase bool) *randomSchema {
	s := &randomSchema{Rand: rand.New(rand.NewPCG(seed, 2)), name: fmt.Sprint("seed", seed), anycase: anycase}
	s.add("CREATE SCHEMA %s", s.name)
	for i, count := 0, 1+s.IntN(3); i < count; i++ {
		s.createTable(i == count-1)
	}
	for i, t := range s.tables {
		if i > 0 {
			s.link(t, s.tables[s.IntN(i)])
		}
		if s.oneIn(3) {
			s.link(t, pick(s.Rand, s.tables...)) // A second key, a thread or a cycle.
		}
	}
	if s.triggers = s.oneIn(4); s.triggers {
		s.addTrigger(pick(s.Rand, s.tables...))
	}
	for _, t := range s.tables {
		s.insert(t, 10)
	}
	for _, t := range s.tables {
		s.point(t)
	}
	s.choosePolicies()
	return s
}

func (s *randomSchema) createTable(last bool) {
	t := &randomTable{name: s.fresh("t"), key: pick(s.Rand, keyKinds...), composite: s.oneIn(4), keyless: s.oneIn(4), values: map[string]string{}}
	if !s.anycase {
		t.key.column = strings.Replace(t.key.column, "text COLLATE ext.anycase", "ext.citext", 1)
	}
	t.byAge, t.twins = last && s.oneIn(5), last && t.keyless && s.oneIn(2)
	t.partitioned = t.byAge || s.oneIn(6)
	if t.key.column == "$.label" && !s.hasLabels() {
		s.add("CREATE TYPE $.label AS ENUM (%s)", strings.Join(labels(), ", "))
	}
	s.tables = append(s.tables, t)
	key, constraint := t.keyList(), "PRIMARY KEY"
	if t.byAge {
		key += ", at"
	}
	if t.keyless {
		constraint = "UNIQUE"
	}
	if constraint = fmt.Sprintf(", %s (%s)", constraint, key); t.twins {
		constraint = ""
	}
	create := fmt.Sprintf("CREATE TABLE $.%s (uid int, k %s NOT NULL, tenant int NOT NULL, at timestamptz NOT NULL, note text%s)", t.name, t.key.column, constraint)
	leaves := []string{t.name + "_a", t.name + "_b"}
	switch {
	case t.byAge:
		s.add(`%s PARTITION BY RANGE (at); CREATE TABLE $.%[2]s_a PARTITION OF $.%[2]s FOR VALUES FROM (MINVALUE) TO ('2021-01-01');
			CREATE TABLE $.%[2]s_b PARTITION OF $.%[2]s FOR VALUES FROM ('2021-01-01') TO (MAXVALUE)`, create, t.name)
	case t.partitioned:
		s.add(`%s PARTITION BY HASH (k); CREATE TABLE $.%[2]s_a PARTITION OF $.%[2]s FOR VALUES WITH (MODULUS 2, REMAINDER 0);
			CREATE TABLE $.%[2]s_b PARTITION OF $.%[2]s FOR VALUES WITH (MODULUS 2, REMAINDER 1)`, create, t.name)
	default:
		s.add("%s", create)
		leaves = nil
	}
	if t.keyless || s.oneIn(6) {
		for _, name := range append(leaves, t.name) {
			s.add("ALTER TABLE $.%s REPLICA IDENTITY FULL", name)
		}
	}
	s.add("ALTER TABLE $.%s ALTER note SET STORAGE EXTERNAL", t.name)
	s.addColumn(t)
}

func labels() (quoted []string) {
	for n := range 40 {
		quoted = append(quoted, fmt.Sprintf("'l%d'", n+1))
	}
	return quoted
}

func (s *randomSchema) hasLabels() bool {
	return slices.ContainsFunc(s.tables, func(t *randomTable) bool { return t.key.column == "$.label" })
}

func (t *randomTable) keyList() string {
	if t.composite {
		return "k, tenant"
	}
	return "k"
}

// columns lists the columns of the pointing table that make up the link.
func (p pointer) columns() []string {
	if p.to.composite {
		return []string{p.column, p.column + "_tenant"}
	}
	return []string{p.column}
}

func (s *randomSchema) link(from, to *randomTable) {
	if to.byAge || to.twins || from == to && to.partitioned {
		return
	}
	p := pointer{s.fresh("p"), to, pick(s.Rand, "NO ACTION", "NO ACTION DEFERRABLE INITIALLY DEFERRED", "RESTRICT", "CASCADE", "CASCADE", "SET NULL", "SET DEFAULT", undeclared)}
	kind := to.key.column
	if to.key.pointer != "" && p.action != undeclared && s.oneIn(2) {
		kind = to.key.pointer
	}
	s.add("ALTER TABLE $.%s ADD %s %s", from.name, p.column, kind)
	if to.composite {
		s.add("ALTER TABLE $.%s ADD %s_tenant int", from.name, p.column)
	}
	if p.action != undeclared {
		s.add("ALTER TABLE $.%s ADD FOREIGN KEY (%s) REFERENCES $.%s (%s) ON DELETE %s", from.name, strings.Join(p.columns(), ", "), to.name, to.keyList(), p.action)
	}
	from.pointers = append(from.pointers, p)
}

func (s *randomSchema) addTrigger(t *randomTable) {
	function := pick(s.Rand, "veto", "object", "audit", "sweep")
	if s.vetoes, s.sweeps = function != "audit", function == "sweep"; s.sweeps {
		s.add("CREATE TABLE $.bystander AS SELECT generate_series(3, 30, 3) AS uid")
	}
	s.add("CREATE TRIGGER %s BEFORE DELETE ON $.%s FOR EACH ROW EXECUTE FUNCTION ext.%[1]s()", function, t.name)
}

func (s *randomSchema) insert(t *randomTable, rows int) {
	columns, values := "uid, k, tenant, at, note", "uid, "+t.key.value+`, uid % 2,
		CASE uid % 3 WHEN 0 THEN now() ELSE timestamptz '2020-01-01' + uid * interval '1 day' END, repeat('n', CASE uid % 7 WHEN 0 THEN 3000 ELSE 3 END)`
	for _, name := range t.payload {
		columns, values = columns+", "+name, values+", "+t.values[name]
	}
	copies := "1"
	if t.twins {
		copies = "1 + uid % 2"
	}
	s.add("INSERT INTO $.%s (%s) SELECT %s FROM generate_series(%d, %d) AS uid, generate_series(1, %s), LATERAL (SELECT uid AS g) AS alias",
		t.name, columns, values, t.rows+1, t.rows+rows, copies)
	t.rows += rows
}

// point makes some of a table's rows point at random rows, in the other spelling of their keys.
func (s *randomSchema) point(t *randomTable) {
	for _, p := range t.pointers {
		value := p.to.key.respelt
		if p.to.composite {
			value += ", tenant"
		}
		s.add("UPDATE $.%s AS c SET (%s) = (SELECT %s FROM $.%s ORDER BY md5(concat(uid, c.uid, %d)) LIMIT 1) WHERE (c.uid + %[5]d) %% 3 = 0",
			t.name, strings.Join(p.columns(), ", "), value, p.to.name, s.IntN(100))
	}
}

func (s *randomSchema) choosePolicies() {
	root := s.tables[0]
	p := s.policyOf(root)
	s.due = "at < aged(30)"
	switch s.IntN(8) {
	case 0:
		p.AgeColumn, p.AgeExpression = "", "at + tenant * interval '100 years'"
		s.due += " AND tenant = 0"
	case 1:
		p.AgeColumn, p.ArchiveAfter, p.Where, s.due = "", "0d", "uid % 2 = 0", "uid % 2 = 0"
	case 2:
		p.Overrides = []model.Override{{Name: "kept", Where: "uid % 4 = 1", ArchiveAfter: model.Never}, {Name: "brief", Where: "tenant = 1", ArchiveAfter: "0d"}}
		s.due = "uid % 4 <> 1 AND (tenant = 1 OR at < aged(30))"
	case 3:
		if !root.twins { // Of two identical rows at the limit, either may stay.
			p.KeepLast = &model.KeepLast{Rows: 3, Per: []string{"tenant"}}
			s.due += " AND (SELECT count(*) FROM $table AS o WHERE o.tenant = t.tenant AND o.at >= t.at) > 3"
		}
	}
	s.policies = []model.Policy{p}
	if len(s.tables) > 1 && s.oneIn(4) {
		s.policies = append(s.policies, s.policyOf(s.tables[len(s.tables)-1]))
	}
}

func (s *randomSchema) policyOf(t *randomTable) model.Policy {
	p := model.Policy{Table: s.name + "." + t.name, AgeColumn: "at", ArchiveAfter: "30d", Pace: model.PaceFull,
		AllowDeleteTriggers: s.triggers, DropPartitions: t.byAge && s.oneIn(2), BatchRows: pick(s.Rand, 0, 0, 0, 4)}
	p.Children = pick(s.Rand, model.Children{}, model.Children{All: true}, model.Children{All: true}, model.Children{Owned: true})
	// Pointers are only unlinked in tables that have a key.
	unfit := func(t *randomTable) bool { return t.keyless && slices.ContainsFunc(t.pointers, pointer.clears) }
	p.Unlink.All = !p.Children.All && s.oneIn(2) && !slices.ContainsFunc(s.tables, unfit)
	for _, child := range s.tables {
		for _, link := range child.pointers {
			if link.to != t {
				continue
			}
			if link.action == undeclared {
				p.References = append(p.References, model.Reference{
					Table: s.name + "." + child.name, Columns: link.columns(), ToColumns: strings.Split(t.keyList(), ", "), Where: pick(s.Rand, "", "tenant = 0"),
				})
			}
			if child != t && !link.clears() && !p.Children.All && !p.Children.Owned && s.oneIn(2) {
				p.Children.Tables = append(p.Children.Tables, fmt.Sprintf("%s.%s(%s)", s.name, child.name, strings.Join(link.columns(), ", ")))
			}
		}
	}
	return p
}

func (s *randomSchema) addColumn(t *randomTable) {
	name, kind := s.fresh("c"), pick(s.Rand, kinds...)
	t.payload, t.values[name] = append(t.payload, name), "("+kind[1]+")::"+kind[0]
	constant := strings.NewReplacer("(g", "(5", " g", " 5", "[g", "[5").Replace(t.values[name])
	s.add("ALTER TABLE $.%s ADD %s %s%s", t.name, name, kind[0], pick(s.Rand, "", " DEFAULT "+constant))
}

// evolve adds what an application does between two runs: writes, and migrations among them.
func (s *randomSchema) evolve() {
	for range 2 + s.IntN(6) {
		if t := pick(s.Rand, s.tables...); s.oneIn(3) {
			s.migrate(t)
		} else {
			s.write(t)
		}
	}
}

func (s *randomSchema) write(t *randomTable) {
	switch some := fmt.Sprintf("uid %% 4 = %d", s.IntN(4)); s.IntN(6) {
	case 0:
		s.add("DELETE FROM $.%s WHERE %s", t.name, some)
	case 1:
		s.add("UPDATE $.%s SET k = %s WHERE %s", t.name, t.key.respelt, some)
	case 2:
		if !t.byAge {
			s.add("UPDATE $.%s SET at = timestamptz '2020-06-01' + uid * interval '1 hour' WHERE %s", t.name, some)
		}
	case 3:
		s.point(t)
	default:
		if t.rows < 35 {
			s.insert(t, 5)
		}
	}
}

func (s *randomSchema) migrate(t *randomTable) {
	if len(t.payload) == 0 {
		s.addColumn(t)
		return
	}
	i := s.IntN(len(t.payload))
	switch column := t.payload[i]; s.IntN(8) {
	case 0:
		t.payload = slices.Delete(t.payload, i, i+1)
		s.add("ALTER TABLE $.%s DROP %s", t.name, column)
	case 1:
		t.payload[i] = s.fresh("c")
		t.values[t.payload[i]] = t.values[column]
		s.add("ALTER TABLE $.%s RENAME %s TO %s", t.name, column, t.payload[i])
	case 2:
		if !t.keyless { // A row without a key whose values are rewritten is kept in its old form too.
			t.values[column] = "g"
			s.add("ALTER TABLE $.%s ALTER %s DROP DEFAULT, ALTER %[2]s TYPE int USING length(%[2]s::text)", t.name, column)
		}
	case 3:
		s.add("VACUUM FULL $.%s", t.name)
	case 4:
		if s.hasLabels() {
			s.add(`DO $do$ BEGIN EXECUTE format('ALTER TYPE $.label RENAME VALUE %%L TO %s', (enum_range(NULL::$.label))[%d]); END $do$`,
				"''"+s.fresh("renamed")+"''", 1+s.IntN(10))
		}
	case 5:
		if !t.byAge && !t.twins { // A table that the policies have never seen begins to point at this one.
			late := &randomTable{name: s.fresh("late"), pointers: []pointer{{"p", t, "CASCADE"}}}
			s.add(`CREATE TABLE $.%s (uid int PRIMARY KEY, p %s, p_tenant int, FOREIGN KEY (%s) REFERENCES $.%s (%s) ON DELETE CASCADE);
				INSERT INTO $.%[1]s SELECT generate_series(1, 6)`, late.name, t.key.column, strings.Join(late.pointers[0].columns(), ", "), t.name, t.keyList())
			s.point(late)
		}
	default:
		s.addColumn(t)
	}
}
