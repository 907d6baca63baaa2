// Package metrics exposes a node's work and its sources' state to Prometheus.
package metrics

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Options say where the gauges come from. Each function is called at every scrape.
type Options struct {
	Version string
	// Owned lists the sources that this node serves. Only their owner reports them, so sums over nodes are right.
	Owned func() []model.Spec
	// Status reads one source, and returns soon after ctx ends.
	Status func(context.Context, model.Spec) model.SourceStatus
	// Raft reads this node's view of the cluster.
	Raft func() Raft
}

// Raft is one node's view of the cluster.
type Raft struct {
	IsLeader     bool
	HasLeader    bool
	Voters       int
	Term         uint64
	AppliedIndex uint64
}

// Metrics counts what one node does.
type Metrics struct {
	registry *prometheus.Registry

	mirrored, blocked, repaired *prometheus.CounterVec
	// moved holds the row counter of each kind of execution that moves rows.
	moved                      map[model.Kind]*prometheus.CounterVec
	executions, requests       *prometheus.CounterVec
	executionTime, requestTime *prometheus.HistogramVec
}

// New makes the metrics of one node.
func New(opts Options) *Metrics {
	registry := prometheus.NewRegistry()
	auto := promauto.With(registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return auto.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	rows := func(verb, help string) *prometheus.CounterVec {
		return counter("pgstow_rows_"+verb+"_total", help, "source", "table")
	}
	histogram := func(name, help string, buckets []float64, label string) *prometheus.HistogramVec {
		return auto.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, []string{label})
	}
	m := &Metrics{
		registry: registry,
		mirrored: rows("mirrored", "Rows copied and changes applied to the mirror."),
		blocked:  rows("blocked", "Due rows that an execution left because they were referenced or locked."),
		repaired: rows("repaired", "Rows found wrong or missing in the mirror, and repaired."),
		moved: map[model.Kind]*prometheus.CounterVec{
			model.KindArchive: rows("removed", "Verified rows removed from the source."),
			model.KindPurge:   rows("purged", "Rows purged from the archive."),
			model.KindRestore: rows("restored", "Archived rows copied back to the source."),
			model.KindTier:    rows("tiered", "Archived rows moved to the object store."),
		},
		executions:    counter("pgstow_executions_total", "Finished executions.", "source", "table", "kind", "status"),
		requests:      counter("pgstow_http_requests_total", "Answered API requests.", "method", "route", "status"),
		executionTime: histogram("pgstow_execution_duration_seconds", "How long executions ran.", prometheus.ExponentialBuckets(0.1, 4, 9), "kind"),
		requestTime:   histogram("pgstow_http_request_duration_seconds", "How long API requests took.", prometheus.DefBuckets, "route"),
	}
	registry.MustRegister(&state{opts: opts, seen: m.startAtZero},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// startAtZero makes the series that alerts watch, since increase() misses a counter's first appearance.
func (m *Metrics) startAtZero(source, table string) {
	m.repaired.WithLabelValues(source, table)
	m.blocked.WithLabelValues(source, table)
	for kind, rows := range m.moved {
		rows.WithLabelValues(source, table)
		m.executions.WithLabelValues(source, table, string(kind), string(model.Failed))
	}
}

// Handler serves the Prometheus text format.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}

// Mirrored returns the hook with which a source's worker counts mirrored rows.
func (m *Metrics) Mirrored(source string) func(table string, rows int) {
	return func(table string, rows int) { m.mirrored.WithLabelValues(source, table).Add(float64(rows)) }
}

// Finished counts an execution. One that failed or was cancelled still moved its rows; a dry run moved none.
func (m *Metrics) Finished(e model.Execution) {
	if e.DryRun {
		return
	}
	m.executions.WithLabelValues(e.Source, e.Table, string(e.Kind), string(e.Status)).Inc()
	if e.StartedAt != nil && e.FinishedAt != nil {
		m.executionTime.WithLabelValues(string(e.Kind)).Observe(e.FinishedAt.Sub(*e.StartedAt).Seconds())
	}
	m.blocked.WithLabelValues(e.Source, e.Table).Add(float64(e.Blocked))
	m.repaired.WithLabelValues(e.Source, e.Table).Add(float64(e.Repaired))
	if moved, ok := m.moved[e.Kind]; ok {
		moved.WithLabelValues(e.Source, e.Table).Add(float64(e.Rows))
		for child, rows := range e.Children {
			moved.WithLabelValues(e.Source, child).Add(float64(rows))
		}
	}
}

// Observe counts an API request. The route is its pattern, not its path, so that series stay few.
func (m *Metrics) Observe(method, route string, status int, took time.Duration) {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete:
	default:
		method = "OTHER" // A client may send any word.
	}
	m.requests.WithLabelValues(method, route, strconv.Itoa(status)).Inc()
	m.requestTime.WithLabelValues(route).Observe(took.Seconds())
}
