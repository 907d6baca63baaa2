package metrics_test

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/app/metrics"
	"github.com/pgstow/pgstow/internal/core/model"
)

// scrape returns the metrics of a node that has done one of everything.
func scrape(t *testing.T) string {
	t.Helper()
	hourAgo, now := time.Now().Add(-time.Hour), time.Now()
	m := metrics.New(metrics.Options{
		Version: "1.2.3",
		Owned: func() []model.Spec {
			return []model.Spec{{Source: model.Source{Name: "shop"}}, {Source: model.Source{Name: "down"}}}
		},
		Raft: func() metrics.Raft { return metrics.Raft{HasLeader: true, Voters: 3} },
		Status: func(_ context.Context, spec model.Spec) model.SourceStatus {
			if spec.Source.Name == "down" {
				return model.SourceStatus{Source: "down", Running: true, Error: "the archive does not answer"}
			}
			return model.SourceStatus{Source: "shop", Running: true, WALHeldBytes: 4096, Tables: []model.TableStatus{
				{Table: "orders", State: model.Mirroring, OldestDue: &hourAgo}, {Table: `"a ""b"`, State: model.Broken},
			}}
		},
	})
	m.Mirrored("shop")("orders", 7)
	removal := model.Execution{Source: "shop", Table: "orders", Kind: model.KindArchive, Status: model.Cancelled, Rows: 5, Blocked: 2, Repaired: 1,
		StartedAt: &hourAgo, FinishedAt: &now, Detail: model.Detail{Children: map[string]int64{"items": 11}}}
	m.Finished(removal)
	removal.DryRun = true
	m.Finished(removal)
	m.Observe("BREW", "/me", http.StatusMethodNotAllowed, time.Millisecond)

	var reply *httptest.ResponseRecorder
	for range 2 { // The first scrape learns of the tables.
		reply = httptest.NewRecorder()
		m.Handler().ServeHTTP(reply, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	}
	return reply.Body.String()
}

func TestScrapeShowsWorkAndState(t *testing.T) {
	text := scrape(t)
	for _, want := range []string{
		`pgstow_build_info{version="1.2.3"} 1`,
		`pgstow_raft_voters 3`,
		`pgstow_source_up{source="shop"} 1`,
		`pgstow_source_up{source="down"} 0`,
		`pgstow_wal_held_bytes{source="shop"} 4096`,
		`pgstow_table_broken{source="shop",table="\"a \"\"b\""} 1`,
		`pgstow_rows_mirrored_total{source="shop",table="orders"} 7`,
		`pgstow_rows_removed_total{source="shop",table="orders"} 5`,
		`pgstow_rows_removed_total{source="shop",table="items"} 11`,
		`pgstow_rows_blocked_total{source="shop",table="orders"} 2`,
		`pgstow_rows_repaired_total{source="shop",table="orders"} 1`,
		`pgstow_executions_total{kind="archive",source="shop",status="cancelled",table="orders"} 1`,
		`pgstow_executions_total{kind="archive",source="shop",status="failed",table="orders"} 0`,
		`pgstow_http_requests_total{method="OTHER",route="/me",status="405"} 1`,
	} {
		if !strings.Contains(text, "\n"+want+"\n") {
			t.Errorf("missing: %s", want)
		}
	}
}

var (
	metricName = regexp.MustCompile(`\b(?:pgstow|process|go)_[a-z_]+`)
	sample     = regexp.MustCompile(`(?m)^(\w+)(\{.*\})? `)
	labelUse   = regexp.MustCompile(`(\w+)(?:=~|!=|=)"|\{\{(\w+)\}\}`)
)

// samples maps each metric's name to the text of its labels.
func samples(t *testing.T) map[string]string {
	t.Helper()
	found := map[string]string{}
	for _, match := range sample.FindAllStringSubmatch(scrape(t), -1) {
		found[match[1]] = match[2]
	}
	return found
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile("../../../" + path)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func TestDashboardQueriesRealMetricsAndLabels(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	if err := json.Unmarshal(read(t, "deploy/grafana/dashboard.json"), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("%d panels, error %v", len(dashboard.Panels), err)
	}
	exposed := samples(t)
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			name := metricName.FindString(target.Expr)
			labels, ok := exposed[name]
			if !ok {
				t.Errorf("panel %q queries no real metric: %s", panel.Title, target.Expr)
			}
			for _, use := range labelUse.FindAllStringSubmatch(target.Expr+target.LegendFormat, -1) {
				// Prometheus adds job and instance itself.
				if label := use[1] + use[2]; label != "job" && label != "instance" && !strings.Contains(labels, label+`="`) {
					t.Errorf("panel %q: %s has no label %s", panel.Title, name, label)
				}
			}
		}
	}
}

func TestRulesUseRealMetrics(t *testing.T) {
	exposed := samples(t)
	names := metricName.FindAllString(string(read(t, "deploy/prometheus/alerts.yml")), -1)
	if len(names) == 0 {
		t.Fatal("the rules name no metric")
	}
	for _, name := range names {
		if _, ok := exposed[name]; !ok {
			t.Errorf("no such metric: %s", name)
		}
	}
}

func TestManualListsEveryMetric(t *testing.T) {
	manual := string(read(t, "docs/monitoring.md"))
	for _, match := range regexp.MustCompile(`# TYPE (pgstow_\w+)`).FindAllStringSubmatch(scrape(t), -1) {
		if !strings.Contains(manual, "`"+match[1]+"`") {
			t.Errorf("docs/monitoring.md lacks %s", match[1])
		}
	}
}
