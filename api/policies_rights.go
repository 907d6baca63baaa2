package api

import (
	"context"
	"slices"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

// A manager's change to a policy is judged by every table that the old policy or the new one reaches.

// mayPropose checks the caller's right to the keys of next, whether to preview them or to save them.
// It comes before the preflight, whose findings would name tables outside the caller's rights.
func (c *call) mayPropose(ctx context.Context, old registry.Policy, next model.Policy) error {
	if c.Rights.Admin() {
		return nil
	}
	if key := access.ChangedSQL(old.Policy, next); key != "" {
		return denied(key + ": its SQL is an admin's to set, change, reorder or remove")
	}
	tables, err := c.managedFamily(ctx, old, next)
	if err != nil || access.SameLinks(old.Policy, next) {
		return err
	}
	return c.mayReadWhole(ctx, tables, "children, references and unlink decide about rows that your row rules hide: ask an admin")
}

// maySave checks what a change could destroy, at once or on schedule.
func (c *call) maySave(ctx context.Context, old registry.Policy, next model.Policy) error {
	switch {
	case c.Rights.Admin():
		return nil
	case old.Hold && !next.Hold:
		return denied("hold: only an admin lifts a legal hold")
	case (old.Hold || c.underRowHold(old)) && !next.KeepsFamilyOf(old.Policy):
		return denied("children: the legal hold covers them too, so only an admin removes a child or a reference")
	case !access.EndangersHistory(old.Policy, next):
		return nil
	}
	tables, err := c.managedFamily(ctx, old, next)
	if err != nil {
		return err
	}
	if err := c.mayReadWhole(ctx, tables, "this could purge or forget rows that your row rules hide: ask an admin"); err != nil {
		return err
	}
	return c.mayPurge(ctx, tableOf(old)) // The archive may have children that the source no longer links.
}

// mayDelete judges deleting a policy as a change to a blank one.
func (c *call) mayDelete(ctx context.Context, old registry.Policy) error {
	if c.Rights.Admin() {
		return nil
	}
	if c.underRowHold(old) {
		return denied("a legal hold is on rows of this table, and deleting its policy would end their mirror: ask an admin")
	}
	blank := model.Policy{Table: old.Table}
	if key := access.ChangedSQL(old.Policy, blank); key != "" {
		return denied("only an admin deletes a policy that has SQL in " + key + ", since you could then add it again without; pause it instead")
	}
	if err := c.mayPropose(ctx, old, blank); err != nil {
		return err
	}
	// Without a policy of its own, a child's history follows its parent's.
	purgesChildren := func(p registry.Policy) bool {
		return p.Source == old.Source && p.Name() != old.Name() && access.DeletesHistory(p.Policy) &&
			(p.Children.All || p.Children.Owned || slices.Contains(access.NamedTables(p.Policy), old.Name()))
	}
	if !slices.ContainsFunc(c.catalog.policies, purgesChildren) {
		return nil
	}
	return c.mayReadWhole(ctx, []access.Table{tableOf(old)}, "another policy could then purge rows that your row rules hide: ask an admin")
}

// mayPurge checks the right to start a purge, which takes the history of a table's children too.
func (c *call) mayPurge(ctx context.Context, table access.Table) error {
	if c.Rights.Can(access.Manage, access.Table{Source: table.Source}) && !c.Rights.LimitedIn(table.Source) {
		return nil
	}
	tables, err := c.archivedFamily(ctx, table)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(tables, func(t access.Table) bool { return !c.Rights.Can(access.Manage, t) }) {
		return denied("a purge takes the history of the policy's children too, so you need the right to manage each of them")
	}
	return c.mayReadWhole(ctx, tables, "this would purge rows that your row rules hide: ask an admin")
}

// managedFamily lists the tables that either policy reaches on the source, and fails unless the caller manages them all.
func (c *call) managedFamily(ctx context.Context, old registry.Policy, next model.Policy) ([]access.Table, error) {
	errChild := denied("children: you need the right to manage every table that the policy's children, references and unlink reach, before and after the change")
	ownsSource := c.Rights.Can(access.Manage, access.Table{Source: old.Source})
	if ownsSource && !c.Rights.LimitedIn(old.Source) {
		return []access.Table{tableOf(old)}, nil
	}
	names := []model.TableName{old.Name()}
	for _, p := range []model.Policy{old.Policy, next} {
		if p.Unlink.All && !ownsSource {
			return nil, denied("unlink: all may change any table of the source, so list the keys instead")
		}
		found, err := c.followedChildren(ctx, old.Source, p)
		if err != nil {
			return nil, err
		}
		names = slices.Concat(names, access.NamedTables(p), found)
	}
	tables := each(names, func(name model.TableName) access.Table { return access.Table{Source: old.Source, Name: name} })
	if slices.ContainsFunc(tables, func(t access.Table) bool { return !c.Rights.Can(access.Manage, t) }) {
		return nil, errChild
	}
	return tables, nil
}

// followedChildren asks the source which tables children: all or owned stands for.
func (c *call) followedChildren(ctx context.Context, source string, p model.Policy) ([]model.TableName, error) {
	if !p.Children.All && !p.Children.Owned {
		return nil, nil
	}
	spec, err := c.catalog.spec(source)
	if err != nil {
		return nil, err
	}
	children, err := worker.Family(ctx, spec, p)
	if err != nil && !unreachable(err) {
		return nil, invalid("children", "they cannot be found: check the table's name, or list them")
	}
	return children, err
}

// archivedFamily lists a table, those that its policy names, and the children that the archive has for it.
func (c *call) archivedFamily(ctx context.Context, table access.Table) ([]access.Table, error) {
	names := []model.TableName{table.Name}
	if policy, err := registry.GetPolicy(c.catalog.state, table.Source, table.Name); err == nil {
		names = append(names, access.NamedTables(policy.Policy)...)
	}
	mirrors, err := c.server.mirrors(ctx, table.Source)
	if err != nil {
		return nil, err
	}
	for _, root := range mirrors {
		if root.Name != table.Name && root.PolicyName != table.Name.String() {
			continue
		}
		for _, member := range archive.FamilyOf(root, mirrors, func(archive.Table) bool { return true }).Tables[1:] {
			names = append(names, member.Name)
		}
	}
	return each(names, func(name model.TableName) access.Table { return access.Table{Source: table.Source, Name: name} }), nil
}

// mayReadWhole denies with a reason unless the caller may read every row of some tables of one source.
func (c *call) mayReadWhole(ctx context.Context, tables []access.Table, reason string) error {
	if slices.ContainsFunc(tables, func(t access.Table) bool { return c.Rights.Rows(t).Limited() }) {
		return denied(reason)
	}
	source := tables[0].Source
	if !c.Rights.LimitedIn(source) {
		return nil
	}
	// A policy follows a renamed table, so the rules under its other names count too.
	mirrors, err := c.server.mirrors(ctx, source)
	if err != nil {
		return err
	}
	for _, mirror := range mirrors {
		now := access.Table{Source: source, Name: mirror.Name}
		meant := slices.Contains(tables, now) ||
			slices.ContainsFunc(mirror.RenamedFrom, func(old string) bool { return slices.Contains(tables, access.TableOf(source, old)) })
		if meant && (c.rulesLeftBehind(mirror) || c.Rights.Rows(now).Limited()) {
			return denied(reason)
		}
	}
	return nil
}

// hiddenReason replaces an error's text for a caller who may not read all that it could quote.
const hiddenReason = "ask an admin for the reason, which may quote rows that you may not read"

// maySeeErrors reports whether the caller may read every row that an error about a table, or about a whole source, could quote.
func (c *call) maySeeErrors(table access.Table) bool {
	switch {
	case c.Rights.Admin(), c.Rights.Can(access.Manage, access.Table{Source: table.Source}) && !c.Rights.LimitedIn(table.Source):
		return true
	case table.Name.Name == "":
		return false
	}
	ctx, cancel := context.WithTimeout(c.request.Context(), eventPatience)
	defer cancel()
	if p, err := registry.GetPolicy(c.catalog.state, table.Source, table.Name); err == nil && access.SameLinks(p.Policy, model.Policy{}) {
		return c.mayReadWhole(ctx, []access.Table{table}, hiddenReason) == nil // This works while the archive is down.
	}
	tables, err := c.archivedFamily(ctx, table)
	return err == nil && c.mayReadWhole(ctx, tables, hiddenReason) == nil
}
