package alerts

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/raftstore"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// receiver answers 503 until up is set, and reports each post that it refused or took.
type receiver struct {
	url            string
	up             atomic.Bool
	refused, taken chan delivery
}

func newReceiver(t *testing.T) *receiver {
	r := &receiver{refused: make(chan delivery, 100), taken: make(chan delivery, 100)}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		var d delivery
		if err := json.NewDecoder(request.Body).Decode(&d); err != nil {
			return // The poster was stopped in the middle.
		}
		if r.up.Load() {
			r.taken <- d
			return
		}
		w.WriteHeader(http.StatusServiceUnavailable)
		r.refused <- d
	}))
	t.Cleanup(server.Close)
	r.url = server.URL
	return r
}

func next(t *testing.T, posts chan delivery) delivery {
	t.Helper()
	select {
	case d := <-posts:
		return d
	case <-time.After(30 * time.Second):
		t.Fatal("nothing was posted")
		return delivery{}
	}
}

func openStore(t *testing.T) *raftstore.Store {
	store, err := raftstore.Open(raftstore.Options{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = store.Close() })
	return store
}

func (r *receiver) startHub(t *testing.T, store *raftstore.Store) (hub *Hub, stop func()) {
	hub = New(store, config.Alerts{Webhook: r.url, Secret: "hush"}, slog.New(slog.DiscardHandler))
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { hub.Run(ctx) })
	t.Cleanup(running.Wait)
	return hub, func() { cancel(); running.Wait() }
}

func TestOtherNodesPostWhatAStoppedOneCouldNotInOrder(t *testing.T) {
	t.Parallel()
	r, store := newReceiver(t), openStore(t)
	hub, stop := r.startHub(t, store)
	hub.Raise(model.Alert{Kind: "lag", Source: "shop"})
	first := next(t, r.refused)
	hub.Resolve("lag", "shop", "")
	stop()

	r.up.Store(true)
	other, _ := r.startHub(t, store)
	r.startHub(t, store)
	if raised, resolved := next(t, r.taken), next(t, r.taken); raised.ID != first.ID || resolved.Event != "resolved" {
		t.Errorf("got %+v and then %+v, want the first with id %s and then its end", raised, resolved, first.ID)
	}
	other.Raise(model.Alert{Kind: "last"})
	if d := next(t, r.taken); d.Alert.Kind != "last" {
		t.Errorf("%+v was posted twice", d)
	}
}

func TestAlertsArePostedWithoutAQuorum(t *testing.T) {
	t.Parallel()
	r, store := newReceiver(t), openStore(t)
	r.up.Store(true)
	if err := store.Close(); err != nil {
		t.Fatal(err)
	}
	hub, _ := r.startHub(t, store)
	hub.Raise(model.Alert{Kind: "lag"})
	if d := next(t, r.taken); d.Alert.Kind != "lag" {
		t.Errorf("got %+v", d)
	}
}
