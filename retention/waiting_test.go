package retention

import (
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/pg/rowset"
)

func TestWaitingRowsComeAfterThoseTheyWaitFor(t *testing.T) {
	// Each word is a row, then the rows that it waits for.
	for _, c := range []struct {
		rows      string
		unblocked bool
		want      string
	}{
		{"ab bc cd", true, "cba"},
		{"cd ab bc", true, "cba"},
		{"abc bd cd dx", true, "dbca"},
		{"ax by", false, ""},
		{"ab cx ba", false, "bac"},
	} {
		w := waitingRows{unblocked: c.unblocked}
		for word := range strings.FieldsSeq(c.rows) {
			row := waitingRow{candidate: candidate{handle: rowset.ID(word[:1])}}
			for _, other := range word[1:] {
				row.waitsFor = append(row.waitsFor, rowset.ID(other))
			}
			w.rows = append(w.rows, row)
		}
		got := ""
		for _, row := range w.inOrder() {
			got += string(row.handle)
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", c.rows, got, c.want)
		}
	}
}
