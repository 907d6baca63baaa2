package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/audit"
	"github.com/pgstow/pgstow/raftstore"
)

// cliAuthor is who places and lifts holds from the command line.
const cliAuthor = "cli"

// holdChange asks for a hold to be placed, or for the one of that name to be lifted.
type holdChange struct {
	Hold model.Hold
	Lift bool
}

// holdReply is the hold as it is stored now, or why the store refused the change.
type holdReply struct {
	Hold    model.Hold
	Refusal string
}

func changeHold(ctx context.Context, store *raftstore.Store, request string) (reply holdReply, err error) {
	var change holdChange
	if err := json.Unmarshal([]byte(request), &change); err != nil {
		return reply, err
	}
	err = store.Update(ctx, func(tx *kv.Tx) (err error) {
		action := "hold.create"
		if change.Lift {
			action = "hold.lift"
			reply.Hold, err = registry.LiftHold(tx, change.Hold.Name, cliAuthor)
		} else {
			reply.Hold, err = registry.PlaceHold(tx, change.Hold, cliAuthor)
		}
		if err != nil {
			return err
		}
		h := reply.Hold
		return audit.Stage(tx, audit.Entry{Actor: cliAuthor, Action: action, Target: "/holds/" + h.Name, Outcome: audit.OK,
			Detail: map[string]string{"table": h.Source + "." + h.Table, "reason": h.Reason}})
	})
	if _, invalid := errors.AsType[*model.KeyError](err); invalid || errors.Is(err, registry.ErrConflict) || errors.Is(err, kv.ErrNotFound) {
		return holdReply{Refusal: err.Error()}, nil
	}
	return reply, err
}

// PlaceHold stores a hold that worker.PrepareHold has checked.
func (e Env) PlaceHold(ctx context.Context, h model.Hold) (model.Hold, error) {
	return e.changeHold(ctx, holdChange{Hold: h})
}

// LiftHold lifts a hold, and returns it with the time at which it ends.
func (e Env) LiftHold(ctx context.Context, name string) (model.Hold, error) {
	return e.changeHold(ctx, holdChange{Hold: model.Hold{Name: name}, Lift: true})
}

// changeHold goes through the process that has the store open, or else opens it.
func (e Env) changeHold(ctx context.Context, change holdChange) (model.Hold, error) {
	request, err := json.Marshal(change)
	if err != nil {
		return model.Hold{}, err
	}
	reply, err := ask[holdReply](ctx, e.Config.DataDir, "hold", string(request))
	if errors.Is(err, ErrNotRunning) {
		reply, err = e.changeHoldAlone(ctx, string(request))
	}
	if reply.Refusal != "" {
		return reply.Hold, Refuse("%s", reply.Refusal)
	}
	return reply.Hold, err
}

// changeHoldAlone applies no policy of the file, so that a fault in one cannot keep a hold from being placed.
func (e Env) changeHoldAlone(ctx context.Context, request string) (holdReply, error) {
	if e.Config.Cluster != nil {
		return holdReply{}, Refuse("in a cluster, run this beside a node that is up")
	}
	store, err := e.open(nil)
	if err != nil {
		return holdReply{}, err
	}
	if err := store.Update(ctx, registry.ConfigSync{File: e.Config, Node: store.ID()}.ApplyPurgeDelay); err != nil {
		return holdReply{}, errors.Join(err, store.Close())
	}
	reply, err := changeHold(ctx, store, request)
	return reply, errors.Join(err, store.Close())
}

// Erasures lists the erasures of the lease's source.
func (t lease) Erasures(ctx context.Context) ([]model.Erasure, error) {
	state, err := t.store.Read(ctx)
	if err != nil {
		return nil, err
	}
	return registry.Erasures(state, t.source)
}

// RecordErasure stores an erasure of the lease's source, with its audit entry.
func (t lease) RecordErasure(ctx context.Context, e model.Erasure) error {
	return t.store.Update(ctx, func(tx *kv.Tx) error {
		if registry.RecordErasure(tx, t.source, e); !tx.Wrote() {
			return nil // It is resuming.
		}
		entry := audit.Entry{Actor: e.RequestedBy, Action: "erasure.begin", Target: fmt.Sprint(t.source, ".", e.Table), Outcome: audit.OK,
			Detail: map[string]string{"erasure": e.ID}}
		return errors.Join(t.valid(tx), audit.Stage(tx, entry))
	})
}
