package api

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

const (
	alertSlotLeft   = "slot_left"
	teardownTimeout = 10 * time.Minute
	teardownWait    = 30 * time.Second
)

type sourceDeletion struct {
	Name  string `path:"name" maxLength:"100"`
	Force bool   `query:"force" doc:"Delete it even though a database does not answer, which leaves its slot for you to drop"`
}

func (s *Server) deleteSource(ctx context.Context, c *call, in *sourceDeletion) (*nothing, error) {
	spec, err := c.catalog.spec(in.Name)
	if err != nil {
		return nil, err
	}
	remove := func(tx *kv.Tx) error {
		source, err := registry.GetSource(tx, in.Name)
		if err != nil {
			return err
		}
		if err := unchanged(c, c.viewSource(source.Source)); err != nil {
			return err
		}
		if err := registry.DeleteSource(tx, in.Name, c.User.Username); err != nil {
			return err
		}
		return accounts.Revoke(tx, func(grant string) bool { return strings.HasPrefix(grant, in.Name+".") })
	}
	if err := remove(c.catalog.state.Begin()); err != nil {
		return nil, err
	}
	if !in.Force {
		if status := worker.Status(ctx, spec); status.Error != "" {
			return nil, unavailable("its slot could not be dropped, and would keep WAL for ever; try again later, or add ?force=true: " + status.Error)
		}
	}
	if err := s.store.Update(ctx, remove); err != nil {
		return nil, err
	}
	return nil, s.dropSlot(ctx, c, spec, in.Force)
}

// dropSlot drops the slot of a deleted source. No worker watches that slot any more, so an alert
// is raised if it stays.
func (s *Server) dropSlot(ctx context.Context, c *call, spec model.Spec, force bool) error {
	name, hub := spec.Source.Name, s.options.Alerts
	raised, err := hub.List(c.catalog.state)
	for _, alert := range raised {
		if alert.Source == name {
			hub.Dismiss(alert)
		}
	}
	if err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- teardown(context.WithoutCancel(ctx), spec) }()
	select {
	case err = <-ended:
		if err == nil {
			return nil
		}
		s.log.Error("could not drop the slot of a deleted source", "source", name, "error", err)
	case <-time.After(teardownWait):
	}
	message := "source " + name + " is deleted, but its slot may remain and keep WAL: look in pg_replication_slots at " +
		redactedURL(spec.Source.URL) + ", and use pg_drop_replication_slot"
	hub.Raise(model.Alert{Kind: alertSlotLeft, Source: name, Severity: model.Error, Message: message})
	if force {
		return nil
	}
	return unavailable(message)
}

// teardown waits for the source's worker, on whichever node, to notice that it must stop.
func teardown(ctx context.Context, spec model.Spec) error {
	ctx, cancel := context.WithTimeout(ctx, teardownTimeout)
	defer cancel()
	running := func(err error) bool { return errors.Is(err, worker.ErrRunning) }
	return retry.Schedule{First: 100 * time.Millisecond, Longest: 500 * time.Millisecond}.Do(ctx, running, func() error { return worker.Teardown(ctx, spec) })
}

func (s *Server) acceptSource(ctx context.Context, c *call, in *namePath) (*nothing, error) {
	spec, err := c.catalog.spec(in.Name)
	if err != nil {
		return nil, err
	}
	if err = worker.Accept(ctx, spec); errors.Is(err, worker.ErrRunning) {
		return nil, conflict(err.Error())
	}
	return nil, err
}
