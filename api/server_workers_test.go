package api

import (
	"context"
	"strings"
	"sync"

	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
	"github.com/pgstow/pgstow/test/pgtest"
)

// localControl gives a worker the rig's store. It keeps no archive position, since no archive is restored here.
type localControl struct {
	*rig
	source string
}

func (c localControl) Confirm(context.Context) (model.Spec, error) {
	return registry.Spec(c.store.Local(), c.source)
}
func (localControl) ArchivePosition() model.ArchivePosition                          { return model.ArchivePosition{} }
func (localControl) SetArchivePosition(context.Context, model.ArchivePosition) error { return nil }

// runWorkers keeps a worker for each source that has policies, as the daemon does, but starts no schedule.
// Call it once the databases are made, so that the workers stop before those are dropped.
func (r *rig) runWorkers() {
	r.background(func(ctx context.Context) {
		var running sync.WaitGroup
		defer running.Wait()
		workers, stops := map[string]*worker.Worker{}, map[string]context.CancelFunc{}
		for ctx.Err() == nil {
			changed, wanted := r.store.Changed(), map[string]bool{}
			for _, spec := range must(registry.Specs(r.store.Local())) {
				name := spec.Source.Name
				if wanted[name] = len(spec.Policies) > 0; workers[name] != nil {
					workers[name].Update(spec)
				} else if wanted[name] {
					w := worker.New(worker.Options{Spec: spec, Control: localControl{r, name}, ClusterID: "test", Epoch: 1, Log: r.server.log, Alerts: r.server.options.Alerts})
					life, stop := context.WithCancel(ctx)
					workers[name], stops[name] = w, stop
					running.Go(func() { r.server.log.Info("worker stopped", "error", w.Run(life)) })
				}
			}
			for name := range workers {
				if !wanted[name] {
					stops[name]()
					delete(workers, name)
				}
			}
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
	})
}

// shopSchema has 10 orders of which 6 are due: 1, 3 and 5 in the EU, and 2, 4 and 6 in the US. Each has one item.
const shopSchema = `
	CREATE TABLE orders (id int PRIMARY KEY, region text, total numeric, at timestamptz NOT NULL);
	CREATE TABLE items (id int PRIMARY KEY, order_id int REFERENCES orders, sku text);
	INSERT INTO orders SELECT i, (ARRAY['us', 'eu'])[i % 2 + 1], i * 10, now() - (i <= 6)::int * interval '100 days' FROM generate_series(1, 10) i;
	INSERT INTO items SELECT i, i, 'sku' || i FROM generate_series(1, 10) i;`

var ordersPolicy = model.Policy{Table: "orders", AgeColumn: "at", ArchiveAfter: "30d", Children: model.Children{Tables: []string{"items"}}}

// sourceDB makes a database on a server of the test's own, so that tests may use the same source names.
func (r *rig) sourceDB(schema string) *pgtest.DB {
	db := pgtest.SourceServer(r.t, nil).Database(r.t)
	db.Exec(schema)
	return db
}

// execute starts an execution, and returns it once it has finished.
func (c client) execute(body string) answer {
	c.t.Helper()
	last := c.post("/executions", body).want(202)
	path := "/executions/" + last.at("id")
	pgtest.Eventually(c.t, "the execution finishes", func() bool {
		last = c.get(path).want(200)
		return model.Status(last.at("status")).Finished()
	})
	return last
}

// awaitMirrors waits until exactly n tables are in step with their sources.
func (r *rig) awaitMirrors(n int) {
	r.t.Helper()
	pgtest.Eventually(r.t, "the tables are mirrored", func() bool {
		return r.admin.get("/status").at("items.*.tables.*.state") == strings.TrimSuffix(strings.Repeat("mirroring,", n), ",")
	})
}
