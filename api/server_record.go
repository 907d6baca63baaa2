package api

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/history/audit"
)

// A request's audit entry is written in up to two steps. A change to the store commits together with a
// draft of the entry. Then, before the first byte of the reply, the final entry replaces the draft.

const commitTimeout = 15 * time.Second

var errAuditFull = unavailable("too many audit entries are waiting for the archive database, so only an admin may change anything until it is back")

// changes reports whether the route's success must be in the audit log before it is acknowledged.
func (o op) changes() bool { return o.method != http.MethodGet && !o.repeatable }

func (c *call) entry(status int) audit.Entry {
	outcome := audit.OK
	switch {
	case status == http.StatusUnauthorized || status == http.StatusForbidden || c.detail[hiddenNote] != "":
		outcome = audit.Denied
	case status >= http.StatusBadRequest || status == 0:
		outcome = audit.Failed
	}
	return audit.Entry{
		Key: c.auditKey, Actor: cmp.Or(c.User.Username, c.actor), Address: c.address, RequestID: c.id,
		Action: c.action, Target: c.target, Outcome: outcome, Status: status, Detail: c.detail,
	}
}

// stageDraft adds the draft to each transaction that a handler commits.
func stageDraft(ctx context.Context, tx *kv.Tx) error {
	c := callOf(ctx)
	if c == nil || !c.handling || c.op.method == http.MethodGet {
		return nil
	}
	c.drafted = true
	return audit.StageDraft(tx, c.entry(cmp.Or(c.op.status, http.StatusOK)), time.Now().Add(requestTimeout+commitTimeout))
}

// commitEntry makes the entry of a change durable. If it cannot, it returns the reply to send instead.
func (c *call) commitEntry(status int) *problem {
	succeeded := status < http.StatusBadRequest
	if !c.drafted && (!succeeded || !c.op.changes()) {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.request.Context()), commitTimeout)
	defer cancel()
	c.committed = true
	err := c.server.audit.Commit(ctx, c.entry(status))
	if err == nil || c.drafted {
		return nil
	}
	c.server.log.Error("a change is not in the audit log yet", "request_id", c.id, "action", c.action, "error", err)
	return unavailable("the change was made, but neither the cluster nor the archive could store its audit entry")
}

// recordEntry queues the entry of a read or a refusal, and counts a denial toward a lockout.
func (c *call) recordEntry() {
	entry := c.entry(c.writer.status)
	if entry.Outcome == audit.Denied {
		c.server.limits.denied(c)
	}
	switch {
	case c.committed:
	case entry.Status == http.StatusTooManyRequests: // Left out, so that a flood cannot fill the archive. The lockout has raised an alert.
	case c.op.method != http.MethodGet || c.op.audited || entry.Outcome == audit.Denied:
		c.server.audit.Record(entry)
	}
}
