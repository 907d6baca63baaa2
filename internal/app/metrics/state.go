package metrics

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgstow/pgstow/internal/core/model"
)

// statusTimeout is half of Prometheus's default, so that a silent database does not fail the whole scrape.
const statusTimeout = 5 * time.Second

// state reads the gauges at each scrape, so that a source or table that is gone leaves no stale series.
type state struct {
	opts Options
	seen func(source, table string)
}

// Describe sends nothing, which tells the registry that the series vary.
func (*state) Describe(chan<- *prometheus.Desc) {}

// Collect reads the cluster and every owned source.
func (s *state) Collect(out chan<- prometheus.Metric) {
	gauges{out, prometheus.Labels{"version": s.opts.Version}}.set("pgstow_build_info", "Always 1; the label names the version.", 1)
	gauges{out: out}.raft(s.opts.Raft())

	ctx, cancel := context.WithTimeout(context.Background(), statusTimeout)
	defer cancel()
	var readers sync.WaitGroup
	for _, spec := range s.opts.Owned() {
		readers.Go(func() {
			status := s.opts.Status(ctx, spec)
			gauges{out, prometheus.Labels{"source": status.Source}}.source(status)
			for _, table := range status.Tables {
				s.seen(status.Source, table.Table)
				gauges{out, prometheus.Labels{"source": status.Source, "table": table.Table}}.table(table)
			}
		})
	}
	readers.Wait()
}

// gauges sends values that share labels.
type gauges struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (g gauges) set(name, help string, value float64) {
	desc := prometheus.NewDesc(name, help, nil, g.labels)
	metric, err := prometheus.NewConstMetric(desc, prometheus.GaugeValue, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	g.out <- metric
}

func (g gauges) flag(name, help string, on bool) {
	value := 0.0
	if on {
		value = 1
	}
	g.set(name, help, value)
}

func (g gauges) raft(r Raft) {
	g.flag("pgstow_raft_is_leader", "1 on the cluster's leader.", r.IsLeader)
	g.flag("pgstow_raft_has_leader", "1 while this node knows a leader; without one nothing is removed or purged.", r.HasLeader)
	g.set("pgstow_raft_voters", "Voting nodes in the cluster.", float64(r.Voters))
	g.set("pgstow_raft_term", "The Raft term, which grows with each election.", float64(r.Term))
	g.set("pgstow_raft_applied_index", "The last Raft log entry that this node applied.", float64(r.AppliedIndex))
}

func (g gauges) source(s model.SourceStatus) {
	g.flag("pgstow_source_up", "1 while a worker serves the source and both databases answer.", s.Running && s.Error == "")
	g.flag("pgstow_removal_held", "1 while removal waits for an admin to accept a restored or replaced database.", s.RemovalHeld != "")
	g.set("pgstow_lag_seconds", "How far the mirror is behind the source.", s.LagSeconds)
	g.set("pgstow_lag_bytes", "WAL that the mirror has yet to read.", float64(s.LagBytes))
	g.set("pgstow_wal_held_bytes", "WAL that the slot keeps on the source.", float64(s.WALHeldBytes))
}

func (g gauges) table(t model.TableStatus) {
	g.flag("pgstow_table_mirroring", "1 while the table is in step with the stream, so that rows can be removed.", t.State == model.Mirroring)
	g.flag("pgstow_table_broken", "1 while the table is unpublished until someone fixes it.", t.State == model.Broken)
	g.flag("pgstow_table_paused", "1 while the table's policy is paused or on hold.", t.Paused || t.Hold)
	g.set("pgstow_table_source_rows", "Estimated rows on the source.", float64(t.SourceRows))
	g.set("pgstow_table_source_bytes", "Size on the source.", float64(t.SourceBytes))
	g.set("pgstow_table_archived_rows", "Rows in the archive database that have left the source.", float64(t.ArchivedRows))
	g.set("pgstow_table_archive_bytes", "Size in the archive database.", float64(t.ArchiveBytes))
	g.set("pgstow_table_tiered_rows", "Rows in the object store.", float64(t.TieredRows))
	g.set("pgstow_table_tiered_bytes", "Size in the object store.", float64(t.TieredBytes))
	if t.OldestDue != nil {
		g.set("pgstow_oldest_due_row_age_seconds", "Age of the oldest row past its cutoff; absent when there is none, or no index to tell.",
			time.Since(*t.OldestDue).Seconds())
	}
}
