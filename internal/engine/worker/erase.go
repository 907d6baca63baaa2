package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/lineage"
	"github.com/pgstow/pgstow/internal/tier"
)

// maxErasePasses bounds an erasure whose condition keeps matching rows that arrive while it runs.
const maxErasePasses = 5

// beyondPgstow is what every certificate says that it does not cover.
var beyondPgstow = []string{
	"the source database, and its backups and replicas",
	"backups, WAL and server logs of the archive database, and copies of the object store",
	"the archive's dead tuples, until VACUUM reuses their space, and its planner statistics, until the next ANALYZE",
	"exports that were already downloaded, and tables that a restore --into filled",
	"values that users typed into holds, policies, row rules, or filters that the audit log records",
}

// eraser is an execution of kind erase. It searches, deletes, and searches again until nothing more is found.
type eraser struct {
	*job
	id     int64
	where  string
	dryRun bool
	family archive.Family
	cert   model.Certificate
}

func (j *job) erase(ctx context.Context) error {
	e := j.snapshot()
	if e.Erase == nil || strings.TrimSpace(e.Erase.Where) == "" {
		return errors.New("an erasure needs a where that says which rows")
	}
	j.change(func(e *model.Execution) { e.Erase = &model.Erase{Redoes: e.Erase.Redoes} })
	r := &eraser{job: j, id: e.ID, where: lineage.Inline(model.Condition{SQL: e.Erase.Where, Args: e.Erase.Args}), dryRun: e.DryRun}
	r.cert = model.Certificate{Source: j.name(), Erased: []model.Erased{}, Left: []model.Left{}, Beyond: beyondPgstow,
		Erasure: model.Erasure{Table: e.Table, RequestedBy: e.RequestedBy, At: time.Now().UTC()}}
	if model.CheckCondition(r.where) != nil {
		return errors.New("the erasure's where is not one SQL condition")
	}
	err := r.run(ctx, e.Erase.Redoes)
	if code := pg.Code(err); pg.Rejected(err) {
		// The server's message may quote the condition or a row, and would be stored and logged.
		return fmt.Errorf("the archive could not evaluate the condition for the history of %s (SQLSTATE %s): check its columns and casts", j.table, code)
	}
	return err
}

func (r *eraser) run(ctx context.Context, redoes string) error {
	if err := r.catchUp(ctx); err != nil {
		return err
	}
	if r.dryRun {
		if _, err := r.pass(ctx); err != nil {
			return err
		}
		if err := r.eraseElsewhere(ctx); err != nil {
			return err
		}
		r.report()
		if left := r.describeLeft(); left != "" {
			r.note("%s", left)
		}
		return nil
	}
	if err := r.begin(ctx, redoes); err != nil {
		return err
	}
	for pass := 1; !r.cert.Confirmed; pass++ {
		if pass > maxErasePasses {
			return errors.New("matching rows keep arriving in the archive: stop what writes them on the source, and erase again")
		}
		found, err := r.pass(ctx)
		if err != nil {
			return err
		}
		r.cert.Confirmed = found == 0
		crashpoint.Hit("erase.after_pass")
	}
	return r.finish(ctx, redoes)
}

func (r *eraser) finish(ctx context.Context, redoes string) error {
	if err := r.eraseElsewhere(ctx); err != nil {
		return err
	}
	if err := r.countChosen(ctx); err != nil {
		return err
	}
	retained := tier.Retained(ctx, r.pool, r.family.Tables)
	if retained != nil {
		r.cert.Confirmed, r.cert.Beyond = false, append([]string{retained.Error()}, r.cert.Beyond...)
	}
	r.report()
	if err := r.certify(ctx, redoes); err != nil || retained != nil {
		return errors.Join(err, retained)
	}
	if left := r.describeLeft(); left != "" {
		return heldError(left)
	}
	return nil
}

// catchUp waits until the source's deletes so far have reached the cold tables, so that none waits in a backlog.
func (r *eraser) catchUp(ctx context.Context) error {
	if err := r.mirror.Barrier(ctx); err != nil {
		return err
	}
	m, root, err := r.custody(ctx, *r.spec.Load())
	if err != nil {
		return err
	}
	r.family = m.Below(root.ID)
	for _, t := range r.family.Tables {
		end, err := archive.BacklogEnd(ctx, r.pool, t)
		if err != nil {
			return err
		}
		waiting := fmt.Errorf("changes of %s still wait in its backlog, while it is copied or reconciled: erase again when `pgstow status` shows it as mirroring", t.Name)
		schedule := retry.Schedule{First: 100 * time.Millisecond, Longest: time.Second, Patience: time.Minute}
		err = schedule.Do(ctx, func(err error) bool { return errors.Is(err, waiting) }, func() error {
			var some bool
			err := r.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pgstow.backlog WHERE table_id = $1 AND seq <= $2)`, t.ID, end).Scan(&some)
			if some {
				return waiting
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// pass erases what matches now, and counts it. A dry run only fills the certificate.
func (r *eraser) pass(ctx context.Context) (int64, error) {
	spec, err := r.confirmSpec(ctx)
	if err != nil {
		return 0, err
	}
	m, root, err := r.custody(ctx, spec)
	if err != nil {
		return 0, err
	}
	r.family = m.Below(root.ID)
	sel, err := openSelection(ctx, r.pool, m, r.family, nil, []string{r.where})
	if err != nil {
		return 0, err
	}
	defer sel.close()
	chosen, err := r.choose(ctx, sel)
	if err != nil {
		return 0, err
	}
	found := sel.size(chosen)
	if r.dryRun {
		return found, r.countSet(ctx, chosen)
	}
	d := deleter{session: r.session, selection: sel, done: func(archive.Table, int64) {}}
	d.permit = func(ctx context.Context) error {
		spec, err := r.confirmSpec(ctx)
		if err != nil {
			return err
		}
		return sel.stillPermitted(spec)
	}
	return found, r.eraseSet(ctx, d, chosen)
}

// choose gathers the matching rows and their children, and notes in the certificate those that must stay.
func (r *eraser) choose(ctx context.Context, sel *selection) (*lineage.Set, error) {
	if err := sel.space.Index(ctx); err != nil {
		return nil, err
	}
	chosen, err := sel.space.NewSet(ctx)
	if err != nil {
		return nil, err
	}
	if err := chosen.Add(ctx, r.family.Tables[0].ID, lineage.Everywhere, r.where); err != nil {
		return nil, err
	}
	if err := r.addChosenBefore(ctx, chosen); err != nil {
		return nil, err
	}
	if err := chosen.AddErased(ctx, r.family.Links); err != nil {
		return nil, err
	}
	r.cert.Left = []model.Left{}
	for _, t := range r.family.Tables {
		if t.State == model.Detached || t.State == model.Dropped {
			continue // Its live table follows the source no more, so it is history too.
		}
		live, err := chosen.Drop(ctx, t.ID, "_stow_state = 'live'")
		if err != nil {
			return nil, err
		}
		r.leave(model.Left{Table: t.Name.String(), Rows: live, Why: model.LeftLive})
	}
	return chosen, r.spareHeld(ctx, sel, chosen)
}

func (r *eraser) spareHeld(ctx context.Context, sel *selection, chosen *lineage.Set) error {
	for _, t := range r.family.Tables {
		if hold := sel.WholeHold(t); hold != "" && chosen.Size(t.ID) > 0 {
			if err := r.spareTables(ctx, sel, chosen, hold, t); err != nil {
				return err
			}
		}
	}
	for _, h := range sel.holds {
		if sel.size(chosen) == 0 {
			break
		}
		staying, err := sel.heldAmong(ctx, chosen, h)
		if _, broken := errors.AsType[brokenHoldError](r.alertIfBroken(err)); broken {
			// It holds all of its table, so its condition need not be checked again, and cannot be.
			sel.unevaluable = append(sel.unevaluable, h.Name)
			err = r.spareTables(ctx, sel, chosen, h.Name, sel.Below(h.On.ID).Tables...)
		} else if err == nil {
			err = r.spare(ctx, chosen, staying, h.Name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// spareTables leaves all the chosen rows of some tables.
func (r *eraser) spareTables(ctx context.Context, sel *selection, chosen *lineage.Set, hold string, tables ...archive.Table) error {
	staying, err := sel.space.NewSet(ctx)
	if err != nil {
		return err
	}
	for _, t := range r.family.Tables {
		if !custody.Has(tables, t.ID) {
			continue
		}
		if err := staying.AddFrom(ctx, chosen, t.ID); err != nil {
			return err
		}
	}
	if err := staying.AddAncestors(ctx, r.family.Links, chosen); err != nil {
		return err
	}
	return r.spare(ctx, chosen, staying, hold)
}

func (r *eraser) spare(ctx context.Context, chosen, staying *lineage.Set, hold string) error {
	spared, err := chosen.Subtract(ctx, staying)
	for _, t := range r.family.Tables {
		r.leave(model.Left{Table: t.Name.String(), Rows: spared[t.ID], Why: model.LeftHeld, Hold: hold})
	}
	return err
}

func (r *eraser) leave(left model.Left) {
	if left.Rows > 0 {
		r.cert.Left = append(r.cert.Left, left)
	}
}

func (r *eraser) describeLeft() string {
	return strings.Join(pg.Each(r.cert.Left, func(l model.Left) string {
		stay, live := fmt.Sprintf("%d matching rows of %s stay", l.Rows, l.Table), "they are live: delete them"
		if l.Rows == 1 {
			stay, live = fmt.Sprintf("1 matching row of %s stays", l.Table), "it is live: delete it"
		}
		if l.Why == model.LeftLive {
			return fmt.Sprintf("%s because %s on the source, then erase again", stay, live)
		}
		if model.CheckLabel(l.Hold) == nil {
			l.Hold = "the legal hold " + l.Hold
		}
		return stay + " because of " + l.Hold
	}), "; ")
}

// took adds to the certificate's count for a place.
func (r *eraser) took(t archive.Table, place model.Place, count int64) {
	if count == 0 {
		return
	}
	i := slices.IndexFunc(r.cert.Erased, func(e model.Erased) bool { return e.Table == t.Name.String() && e.Place == place })
	if i < 0 {
		r.cert.Erased = append(r.cert.Erased, model.Erased{Table: t.Name.String(), Place: place, Count: count})
	} else {
		r.cert.Erased[i].Count += count
	}
}

// report puts the certificate and its counts of rows in the execution.
func (r *eraser) report() {
	r.change(func(e *model.Execution) { e.Rows, e.Blocked, e.Children, e.Certificate = 0, 0, nil, new(r.cert) })
	for _, erased := range r.cert.Erased {
		if slices.Contains([]model.Place{model.PlaceCold, model.PlaceHidden, model.PlaceTiered, model.PlaceMirror}, erased.Place) {
			r.count(erased.Table == r.family.Tables[0].Name.String(), model.Policy{Table: erased.Table}.Name(), erased.Count)
		}
	}
	for _, left := range r.cert.Left {
		r.change(func(e *model.Execution) { e.Blocked += left.Rows })
	}
}
