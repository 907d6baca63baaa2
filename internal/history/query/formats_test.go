package query_test

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
)

func TestJSONIsWhatPostgreSQLWouldWrite(t *testing.T) {
	t.Parallel()
	a := tiertest.New(t, nil, tiertest.EveryType)
	a.Add(tiertest.Day(1), tiertest.EveryValue)
	a.Exec(`SET timezone = 'UTC'; SET lc_monetary = 'C'; CREATE TABLE truth AS SELECT id, replace(to_json(e)::text, '+00:00', 'Z')::jsonb AS object FROM app.events e`)
	for _, tiered := range []int{1, 2} {
		a.Tier(tiertest.Day(tiered))
		var out bytes.Buffer
		write := query.NDJSON(&out, query.Columns(a.Table.Shape))
		for _, row := range page(t, a, "").Rows {
			a.Must(write(row))
		}
		lines := strings.Split(strings.TrimSpace(out.String()), "\n")
		for _, line := range lines { // As text, so that 19.90 differs from 19.9.
			if got := a.Value(`SELECT count(*) FROM truth WHERE object::text = $1::jsonb::text`, line); got != "1" || !json.Valid([]byte(line)) {
				t.Errorf("no row is %s among\n%s", line, a.Value(`SELECT object FROM truth`))
			}
		}
		if len(lines) != 3 {
			t.Errorf("%d lines", len(lines))
		}
	}
}

func TestCSVCellsCannotBecomeFormulas(t *testing.T) {
	t.Parallel()
	const numeric = 1700
	var out bytes.Buffer
	write, err := query.CSV(&out, []model.Column{{Name: "=name"}, {Name: "n", OID: numeric}})
	for _, row := range [][2]string{{"=1+1", "-1.50"}, {" @SUM(A1)", "-Infinity"}, {"+x", "NaN"}, {"-2", "1"}, {"\t=x", "1"}, {`a;=1,"b"`, "1"}, {"", "1"}} {
		if err == nil {
			err = write(parquetfile.Row{[]byte(row[0]), []byte(row[1])})
		}
	}
	if err != nil || write(parquetfile.Row{nil, nil}) != nil {
		t.Fatal(err)
	}
	want := `"'=name",n
"'=1+1",-1.50
"' @SUM(A1)","'-Infinity"
"'+x",NaN
"'-2",1
"'	=x",1
"a;=1,""b""",1
"",1
,
`
	if out.String() != want {
		t.Errorf("got\n%s", &out)
	}
	if records, err := csv.NewReader(&out).ReadAll(); err != nil || len(records) != 9 {
		t.Errorf("a CSV parser reads %d records, %v", len(records), err)
	}
}
