package worker_test

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/internal/pg"
)

// seedsPerDatabase shares the cost of a database, a slot and a session among many seeds.
const seedsPerDatabase = 20

// PGSTOW_TEST_SCHEMAS is a number of seeds, or a range such as 1337-1338, which repeats one.
func TestRandomSchemasLoseDoubleAndAlterNoRow(t *testing.T) {
	t.Parallel()
	first, end := uint64(0), uint64(8)
	if wanted := os.Getenv("PGSTOW_TEST_SCHEMAS"); wanted != "" {
		from, to, isRange := strings.Cut(wanted, "-")
		if !isRange {
			from, to = "0", from
		}
		if _, err := fmt.Sscan(from+" "+to, &first, &end); err != nil {
			t.Fatal("PGSTOW_TEST_SCHEMAS:", err)
		}
	}
	for from := first; from < end; from += seedsPerDatabase {
		to := min(from+seedsPerDatabase, end)
		t.Run(fmt.Sprint("seeds=", from, "-", to), func(t *testing.T) { trySchemas(newLab(t, sharedTypes), from, to) })
	}
}

// trial is one random schema, and what has been seen of its rows.
type trial struct {
	*lab
	*randomSchema
	// copies counts, for each table, the rows with each uid that the source has had while the table was mirrored.
	copies map[string]bag
	// archived counts, for each table, the archived rows with each uid after the last run.
	archived map[string]bag
	before   []tableRows
	// mayLeave holds the uids of the first table that were due before the run.
	mayLeave []string
	removed  int
	failed   bool
}

func trySchemas(l *lab, from, to uint64) {
	var trials []*trial
	anycase := l.createAnycase()
	for seed := from; seed < to; seed++ {
		s := newRandomSchema(seed, anycase)
		l.policies = append(l.policies, s.policies...)
		trials = append(trials, &trial{lab: l, randomSchema: s, copies: map[string]bag{}, archived: map[string]bag{}})
	}
	for round := range 2 {
		for _, tr := range trials {
			if round > 0 {
				tr.evolve()
			}
			tr.prepare()
		}
		done, err := l.worker(1).Once(l.t.Context(), worker.Jobs(l.spec()))
		if err != nil {
			l.t.Error(err)
		}
		for _, tr := range trials {
			tr.check(done)
		}
	}
	if to-from >= 8 && !slices.ContainsFunc(trials, func(tr *trial) bool { return tr.removed > 0 }) {
		l.t.Error("no row was removed, so nothing was tested")
	}
	l.locked(l.said.Reset) // Each failure has printed its own script.
}

func (tr *trial) fail(format string, args ...any) {
	if !tr.failed {
		policies, _ := json.Marshal(tr.randomSchema.policies)
		tr.t.Errorf("%s: %s\n%s\n%s;", tr.name, fmt.Sprintf(format, args...), policies, strings.Join(tr.script, ";\n"))
	}
	tr.failed = true
}

// prepare runs the schema's new statements, and notes what the source then holds.
func (tr *trial) prepare() {
	tr.ask(tr.src, "SELECT")
	for _, statement := range tr.script[tr.sent:] {
		// The application's own writes may meet a foreign key, a trigger, or a partition that has been dropped.
		if _, err := tr.conns[tr.src].Exec(tr.t.Context(), statement); err != nil && !slices.Contains([]string{"23001", "23503", "23514", "P0001"}, pg.Code(err)) {
			tr.fail("%s: %v", statement, err)
		}
	}
	tr.sent, tr.before = len(tr.script), nil
	// With unlink, a pointer of a row that stays may be cleared.
	unlinked := []string{""}
	for _, t := range tr.tables {
		for _, p := range t.pointers {
			if p.clears() && slices.ContainsFunc(tr.randomSchema.policies, func(p model.Policy) bool { return p.Unlink.All }) {
				unlinked = append(unlinked, p.columns()...)
			}
		}
	}
	for line := range strings.Lines(tr.ask(tr.src, `
		SELECT relname, string_agg(attname, ', ' ORDER BY attnum), string_agg(attname, ', ' ORDER BY attnum) FILTER (WHERE attname <> ALL(string_to_array($2, ',')))
		FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
		WHERE relnamespace = $1::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition GROUP BY 1`, tr.name, strings.Join(unlinked, ","))) {
		parts := strings.Split(strings.TrimSpace(line), "|")
		table := tableRows{name: parts[0], columns: parts[1], fixed: parts[2]}
		tr.before = append(tr.before, tr.read(table))
	}
	root := tr.name + "." + tr.tables[0].name
	tr.mayLeave = strings.Fields(tr.ask(tr.src, "SELECT uid FROM "+root+" AS t WHERE "+strings.ReplaceAll(tr.due, "$table", root)))
}

// tableRows is a table on the source at one moment. fixed lists the columns that no run may change.
type tableRows struct {
	name, columns, fixed string
	rows                 []printedRow
}

type printedRow struct{ state, uid, whole, fixed string }

func (tr *trial) read(t tableRows) tableRows {
	t.rows = parseRows(tr.ask(tr.src, t.query("'live'", tr.name)))
	return t
}

func (t tableRows) query(state, schema string) string {
	return fmt.Sprintf("SELECT %s, uid, ROW(%s)::text, ROW(%s)::text FROM %s.%s", state, t.columns, t.fixed, schema, t.name)
}

func parseRows(text string) (rows []printedRow) {
	for line := range strings.Lines(text) {
		parts := strings.Split(strings.TrimSpace(line), "|")
		rows = append(rows, printedRow{parts[0], parts[1], parts[2], parts[3]})
	}
	return rows
}

func count(rows []printedRow, state string, by func(printedRow) string) bag {
	counts := bag{}
	for _, row := range rows {
		if state == "" || row.state == state {
			counts[by(row)]++
		}
	}
	return counts
}

func byUID(r printedRow) string   { return r.uid }
func byWhole(r printedRow) string { return r.whole }
func byFixed(r printedRow) string { return r.fixed }

// less lists what a bag has beyond another.
func (b bag) less(other bag) bag {
	rest := bag{}
	for row, n := range b {
		if n > other[row] {
			rest[row] = n - other[row]
		}
	}
	return rest
}

func (tr *trial) expectNone(rows bag, table, what string) {
	if len(rows) > 0 {
		tr.fail("%s: %s: %.400s", table, what, fmt.Sprint(rows))
	}
}

// check compares both databases with what the source held before the run.
func (tr *trial) check(done []model.Execution) {
	for _, e := range done {
		if strings.HasPrefix(e.Table, tr.name+".") && (e.Status != model.Succeeded && !tr.sweeps || e.Repaired > 0) {
			tr.fail("the run on %s ended with %s", e.Table, summary(e))
		}
	}
	mirrored := strings.Fields(tr.ask(tr.arc, `SELECT table_name FROM pgstow.mirrors WHERE schema_name = $1 AND state = 'mirroring'`, tr.name))
	for _, before := range tr.before {
		after := tr.read(before)
		tr.expectNone(count(after.rows, "", byFixed).less(count(before.rows, "", byFixed)), before.name, "rows were changed or added")
		if slices.Contains(mirrored, before.name) {
			tr.checkArchive(before, after)
		} else {
			tr.expectNone(count(before.rows, "", byFixed).less(count(after.rows, "", byFixed)), before.name, "rows left a table that is not archived")
		}
		if before.name == tr.tables[0].name && len(tr.randomSchema.policies) == 1 {
			tr.checkDue(before, after)
		}
	}
}

func (tr *trial) checkArchive(before, after tableRows) {
	name, view := before.name, parseRows(tr.ask(tr.arc, before.query("_stow_state", "app__"+tr.name)))
	source, live := count(after.rows, "", byWhole), count(view, "live", byWhole)
	tr.expectNone(source.less(live), name, "the mirror lacks rows")
	tr.expectNone(live.less(source), name, "the mirror has rows that the source lacks")
	tr.expectNone(count(before.rows, "", byFixed).less(count(after.rows, "", byFixed)).less(count(view, "archived", byFixed)), name, "rows left without an identical copy")

	left, archived := count(before.rows, "", byUID).less(count(after.rows, "", byUID)), count(view, "archived", byUID)
	tr.expectNone(archived.less(tr.archived[name]).less(left), name, "rows that did not leave became archived")
	tr.expectNone(tr.archived[name].less(archived), name, "archived rows vanished")
	tr.archived[name], tr.removed = archived, tr.removed+len(left)

	if tr.copies[name] == nil {
		tr.copies[name] = bag{}
	}
	for uid, n := range count(before.rows, "", byUID) {
		tr.copies[name][uid] = max(tr.copies[name][uid], n)
	}
	shown := count(view, "", byUID)
	tr.expectNone(tr.copies[name].less(shown), name, "the view has lost the rows with these uids")
	twins := slices.ContainsFunc(tr.tables, func(t *randomTable) bool { return t.name == name && t.twins })
	for uid, n := range shown {
		if number, _ := strconv.Atoi(uid); n > 2 || n == 2 && (!twins || number%2 == 0) {
			tr.fail("%s: the view shows the row with uid %s %d times", name, uid, n)
		}
	}
}

// checkDue makes sure that only due rows left the policy's table, and that all did where nothing could hold them back.
func (tr *trial) checkDue(before, after tableRows) {
	due, staying := bag{}, count(after.rows, "", byUID)
	for _, uid := range tr.mayLeave {
		due[uid]++
	}
	tr.expectNone(count(before.rows, "", byUID).less(staying).less(due), before.name, "rows left that were not due")
	if tr.vetoes || len(tr.tables[0].pointers) > 0 || !tr.randomSchema.policies[0].Children.All {
		return
	}
	tr.expectNone(due.less(due.less(staying)), before.name, "due rows stayed")
}
