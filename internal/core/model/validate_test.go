package model

import (
	"errors"
	"testing"
	"time"
)

func TestValidateNamesTheKey(t *testing.T) {
	for _, c := range []struct {
		key    string
		policy Policy
	}{
		{"table", Policy{}},
		{"table", Policy{Table: "a.b.c"}},
		{"age_column", Policy{Table: "t", ArchiveAfter: "1d"}},
		{"age_column", Policy{Table: "t", PurgeFrom: "Age"}},
		{"archive_after", Policy{Table: "t", AgeColumn: "at", ArchiveAfter: "-30d"}},
		{"time_zone", Policy{Table: "t", TimeZone: "Mars/Olympus"}},
		{"where", Policy{Table: "t", Where: "true) OR (true"}},
		{"children", Policy{Table: "t", Children: Children{Tables: []string{"a b"}}}},
		{"children", Policy{Table: "t", Children: Children{Tables: []string{"notes(a"}}}},
		{"unlink", Policy{Table: "t", Unlink: Unlink{Keys: []string{"notes()"}}}},
		{"where", Policy{Table: "t", ArchiveAfter: "0d"}},
		{"age_expression", Policy{Table: "t", AgeColumn: "at", AgeExpression: "at"}},
		{"age_expression", Policy{Table: "t", AgeExpression: "at) OR (true"}},
		{"age_column", Policy{Table: "t", Overrides: []Override{{Name: "a", Where: "b", ArchiveAfter: "1d"}}}},
		{"overrides", Policy{Table: "t", Overrides: []Override{{Where: "b", PurgeAfter: "1d"}}}},
		{"overrides", Policy{Table: "t", Overrides: []Override{{Name: "a", PurgeAfter: "1d"}}}},
		{"overrides", Policy{Table: "t", Overrides: []Override{{Name: "a", Where: "b"}}}},
		{"overrides", Policy{Table: "t", Overrides: []Override{{Name: "a", Where: "b; c", PurgeAfter: "1d"}}}},
		{"overrides", Policy{Table: "t", Overrides: []Override{{Name: "a", Where: "b", PurgeAfter: "soon"}}}},
		{"overrides", Policy{Table: "t", Overrides: []Override{{Name: "a", Where: "b", PurgeAfter: Never}, {Name: "a", Where: "c", PurgeAfter: Never}}}},
		{"keep_last", Policy{Table: "t", KeepLast: &KeepLast{}}},
		{"references", Policy{Table: "t", References: []Reference{{Table: "notes"}}}},
		{"references", Policy{Table: "t", References: []Reference{{Table: "notes", Columns: []string{"a"}, ToColumns: []string{"a", "b"}}}}},
		{"references", Policy{Table: "t", References: []Reference{{Table: "notes", Columns: []string{"a"}, Where: "a) OR (b"}}}},
		{"pace", Policy{Table: "t", Pace: "fast"}},
		{"on_source_delete", Policy{Table: "t", OnSourceDelete: "drop"}},
		{"schedule", Policy{Table: "t", Schedule: "CRON_TZ=UTC"}},
		{"purge_schedule", Policy{Table: "t", PurgeSchedule: "0 0 30 2 *"}},
		{"window", Policy{Table: "t", Window: "25:00-06:00"}},
		{"window", Policy{Table: "t", Window: "06:00-06:00"}},
		{"batch_rows", Policy{Table: "t", BatchRows: -1}},
	} {
		if fault, ok := errors.AsType[*KeyError](c.policy.Validate()); !ok || fault.Key != c.key {
			t.Errorf("%+v gave %v; want a fault in %s", c.policy, fault, c.key)
		}
	}
}

func TestValidateFoldsWords(t *testing.T) {
	p := Policy{Table: "t", AgeColumn: "At", AgeUnit: "MS", PurgeFrom: "Age", OnSourceDelete: " FORGET", Schedule: "@Hourly"}
	if err := p.Validate(); err != nil || p.AgeUnit != "ms" || p.PurgeFrom != PurgeFromAge || p.OnSourceDelete != Forget || p.AgeColumn != "At" {
		t.Errorf("got %+v, %v", p, err)
	}
}

func TestConditionsStayInsideTheirParentheses(t *testing.T) {
	for sql, allowed := range map[string]bool{
		`a = ')' AND "b)" = 'it''s;'`: true, `a = E'\')' /* ) /* ( */ ; */`: true, "a -- )\n AND b": true,
		`a = $x$ ) $$ $x$ AND b$c$ = $1`: true, `a = date'\' AND (b)`: true,
		`true) OR (true`: false, `(a`: false, `a; DROP TABLE t`: false, `a -- why`: false, `a /* /* */`: false,
		`a = 'x`: false, `"a`: false, `a = $$x`: false, `a = E'\'`: false, `a = '\') OR (b = '\'`: false,
		"a = E'x'\n'\\'') OR (b = ''||'": false, `b$c$ ) OR ( d$c$`: false,
	} {
		if err := CheckCondition(sql); (err == nil) != allowed {
			t.Errorf("%s gave %v", sql, err)
		}
	}
}

func TestWindows(t *testing.T) {
	for text, want := range map[string][3]bool{ // at 05:59, 06:00 and 22:00
		"": {true, true, true}, "22:00-06:00": {true, false, true}, "6:00 - 22:00": {false, true, false}, "00:00-24:00": {true, true, true},
	} {
		w, err := ParseWindow(text)
		at := func(h, m int) bool { return w.Contains(time.Date(2026, 1, 1, h, m, 0, 0, time.UTC)) }
		if got := [3]bool{at(5, 59), at(6, 0), at(22, 0)}; err != nil || got != want {
			t.Errorf("%q gave %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestSchedulesAreInUTCUnlessTheyNameAZone(t *testing.T) {
	now := time.Date(2026, 1, 1, 12, 0, 0, 0, time.FixedZone("east", 5*3600))
	for schedule, hour := range map[string]int{"0 2 * * *": 2, "CRON_TZ=Europe/Berlin 0 2 * * *": 1} {
		if next := (Job{Schedule: schedule}).Next(now); next.Hour() != hour {
			t.Errorf("%s next runs at %v", schedule, next)
		}
	}
}

func TestSourceNames(t *testing.T) {
	for name, allowed := range map[string]bool{
		"shop": true, "shop_2": true, "": false, "Shop": false, "2shop": false, "a__b": false, "pg_x": false, "public": false, "pgstow": false,
	} {
		if err := CheckSourceName(name); (err == nil) != allowed {
			t.Errorf("%q gave %v", name, err)
		}
	}
}

func TestNeverInAnyLetterCase(t *testing.T) {
	p := Policy{Table: "t", PurgeAfter: "Never", Overrides: []Override{{Name: "a", Where: "b", ArchiveAfter: " NEVER"}}}
	if err := p.Validate(); err != nil || p.Overrides[0].ArchiveAfter != Never || p.Removes() || p.Purges() {
		t.Errorf("got %+v, %v", p, err)
	}
}

func TestKeyNames(t *testing.T) {
	for text, want := range map[string]string{
		"Notes": "notes", "sales.notes ( A,b )": "sales.notes(a, b)", `"a(b"("c,d")`: `"a(b"("c,d")`,
		"notes(a.b)": "", "notes(a,)": "", "(a)": "", "notes(a) b": "",
	} {
		if key, err := ParseKeyName(text); (err != nil) != (want == "") || err == nil && key.String() != want {
			t.Errorf("%s gave %s, %v; want %q", text, key, err, want)
		}
	}
}
