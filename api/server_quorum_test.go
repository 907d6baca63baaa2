package api

import (
	"fmt"
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/raftstore"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestWithoutAQuorumOnlyTheArchiveIsServed(t *testing.T) {
	t.Parallel()
	peers := each([]int{0, 1}, func(int) string { return fmt.Sprint("127.0.0.1:", must(pgserver.FreePort(t.Context()))) })
	stores := each([]int{0, 1}, func(i int) *raftstore.Store {
		return must(raftstore.Open(raftstore.Options{Dir: t.TempDir(), Name: fmt.Sprint("n", i), Listen: peers[i], Peers: peers, Secret: "a secret for tests"}))
	})
	pgtest.Eventually(t, "both nodes vote", func() bool { return stores[0].Voting() && stores[1].Voting() })
	r := newNode(t, config.Server{}, pgtest.Archive(t), stores[0])
	r.register(model.Source{Name: "shop", URL: r.archive.URL}, ordersPolicy)
	r.admin.get("/system/cluster").want(200).has("nodes.*.voter", "true,true")
	if err := stores[1].Close(); err != nil {
		t.Fatal(err)
	}
	pgtest.Eventually(t, "policies are refused", func() bool { return r.admin.get("/policies/orders").status == 503 })
	r.admin.patch("/policies/orders", `{"paused": true}`).want(503, "quorum")
	r.admin.post("/executions", `{"table": "orders"}`).want(503, "quorum")
	r.stranger.login("admin", password).want(503, "quorum")
	r.server.options.Alerts.Raise(model.Alert{Kind: model.AlertLag, Source: "shop"})
	r.admin.get("/alerts").want(200).has("items.*.kind", model.AlertLag)
	r.admin.get("/archives").want(200).has("items.*.table", "shop.public.orders")
	r.admin.get("/executions").want(200)
}
