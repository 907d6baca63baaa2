package cli

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/pgstow/pgstow/internal/core/model"
)

func TestStatusFitsEightyColumns(t *testing.T) {
	now := time.Now()
	long := strings.Repeat("a_long_name_", 5)
	table := model.TableStatus{
		Table: "orders", State: model.Mirroring, Hold: true, Paused: true, SourceRows: 9_999_999_999, SourceBytes: 1023 << 30, ArchivedRows: 99_999_999_999,
		ArchiveBytes: 1 << 40, TieredRows: 5, ReclaimableBytes: 1 << 39, FallingBehind: true, LimitedBy: "max_rows_per_second", NextExecution: &now,
		Reason: strings.Repeat("because ", 30), LastExecution: &model.Execution{Kind: model.KindArchive, Status: model.Failed, FinishedAt: &now, Error: strings.Repeat("x", 200)},
	}
	other := model.TableStatus{Table: long + "." + long, State: model.Reconciling}
	for running, want := range map[bool]string{true: "orders mirroring", false: "orders not running"} {
		var out strings.Builder
		Status(&out, []model.SourceStatus{{Source: long, Running: running, Tables: []model.TableStatus{table, other}, RemovalHeld: strings.Repeat("why ", 50)}})
		for text := range strings.Lines(out.String()) {
			if utf8.RuneCountInString(text) > width+1 {
				t.Errorf("too wide: %s", text)
			}
		}
		words := strings.Join(strings.Fields(out.String()), " ")
		if !strings.Contains(words, want) || !strings.Contains(words, "limited by max_rows_per_second") || strings.Contains(words, "Nothing is running") == running {
			t.Errorf("running is %v, and the status says:\n%s", running, &out)
		}
	}
}

func TestACommandsLogIsSentencesSaidOnce(t *testing.T) {
	var out strings.Builder
	log := slog.New(WithoutExecutions(NewSentences(&out, slog.LevelInfo, false))).With("source", "shop")
	log.Info("serving the source")
	log.With("execution", 1).Error("execution failed")
	for range 2 {
		log.Warn("no index", "table", "orders", "fix", "CREATE INDEX a;\nCREATE INDEX b;", "max_lag", time.Second, "error", errors.New("it\x1b is slow"))
	}
	if want := "warning: shop.orders: no index: it  is slow (max lag 1s)\n  fix: CREATE INDEX a;\n       CREATE INDEX b;\n"; out.String() != want {
		t.Errorf("got:\n%swant:\n%s", &out, want)
	}
}

func TestARunEndsWithWhatLeftWhatStayedAndTheNextStep(t *testing.T) {
	removal := model.Execution{Source: "shop", Table: "orders", Kind: model.KindArchive, Status: model.Succeeded, Rows: 1000}
	removal.Children = map[string]int64{"items": 500}
	blocked, dry := removal, removal
	blocked.Blocked, dry.DryRun = 1, true
	for want, executions := range map[string][]model.Execution{
		"1,500 rows left the source. 7 rows left the archive for good. Next: `pgstow run`":                                        {removal, {Kind: model.KindPurge, Rows: 7}},
		"1 row of shop.orders stayed though due: referenced by other rows, locked, or refused by a trigger. Next: `pgstow check`": {blocked},
		"1,500 rows would leave the source. Next: `pgstow once`":                                                                  {dry},
		"Next: put right what failed": {blocked, {Status: model.Failed}},
	} {
		var out strings.Builder
		if Summary(&out, executions); !strings.Contains(strings.Join(strings.Fields(out.String()), " "), want) {
			t.Errorf("want %q in:\n%s", want, &out)
		}
	}
}
