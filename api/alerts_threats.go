package api

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/audit"
)

// rowAlert reports that the caller was served a row under an alert rule, and locks them out if the table's service says so.
func (s *Server) rowAlert(c *call, table access.Table) {
	c.note("alert", "a row matched an alert rule")
	alert := model.Alert{
		Kind: alertRowRule, Source: table.Source, Table: table.Name.String(), Severity: model.Warning,
		Message: fmt.Sprintf("%s read rows of %s that match an alert rule; see request %s in the audit log", c.User.Username, table, c.id),
	}
	s.options.Alerts.RaiseAbout(c.User.Username, alert)
	service, _ := registry.Services.Lookup(c.catalog.state, c.catalog.services[table.Source]) // A source may have none.
	if service.OnThreat != registry.ThreatLock {
		return
	}
	alert.Kind, alert.Severity = alertLocked, model.Error
	alert.Message = fmt.Sprintf("%s tripped an alert rule on %s, and is now deactivated; set is_active to let the account in again", c.User.Username, table)
	if err := s.lockAccount(c, table); err != nil {
		alert.Message = fmt.Sprintf("%s tripped an alert rule on %s, but could not be deactivated: %v", c.User.Username, table, err)
	}
	s.options.Alerts.RaiseAbout(c.User.Username, alert)
}

// lockAccount deactivates the caller, which ends their logins and suspends their tokens. accounts.Put spares the last admin.
func (s *Server) lockAccount(c *call, table access.Table) error {
	// A caller must not escape by hanging up.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.request.Context()), commitTimeout)
	defer cancel()
	return s.options.Store.Update(ctx, func(tx *kv.Tx) error {
		user, ok := accounts.ByID(tx, c.User.ID)
		if !ok || !user.Active {
			return nil
		}
		user.Active = false
		return errors.Join(accounts.Put(tx, user), audit.Stage(tx, audit.Entry{
			Actor: user.Username, Address: c.address, RequestID: c.id, Action: "user.lock", Target: "/users/" + user.Username, Outcome: audit.OK,
			Detail: map[string]string{"table": table.String()},
		}))
	})
}
