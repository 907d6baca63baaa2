package archive

import (
	"context"
	"fmt"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/lineage"
)

func (f Family) open(ctx context.Context, db pg.Querier) (*lineage.Space, error) {
	o := lineage.Options{Links: f.Links}
	for _, t := range f.Tables {
		table := t.Lineage()
		if f.Cold != nil {
			table.Cold = f.Cold(t)
		}
		o.Tables = append(o.Tables, table)
	}
	return lineage.Open(ctx, db, o)
}

// ChooseRestore fills each table's Chosen with the cold rows that a request brings back.
//
// Deprecated: retention.Restore chooses its own rows, among tiered ones too.
func (tx *Tx) ChooseRestore(ctx context.Context, f Family, request model.Restore) error {
	space, err := f.open(ctx, tx)
	if err != nil {
		return err
	}
	set, err := space.ChooseRestore(ctx, f.Tables[0].ID, f.Links, nil, request)
	if err != nil {
		return err
	}
	for _, t := range f.Tables {
		rows, err := set.Whole(ctx, t.ID, false)
		if err != nil {
			return err
		}
		if err := tx.run(ctx, fmt.Sprintf("CREATE TEMP TABLE %s ON COMMIT DROP AS %s", t.Chosen(), rows)); err != nil {
			return t.failed("choose rows of", err)
		}
	}
	return space.Close(ctx)
}

// Family purges the cold rows of a family's own table that meet Where, with the child rows that belong to them.
//
// Deprecated: use Set, whose caller can leave out held rows and the children of other parents.
func (p Purge) Family(ctx context.Context, f Family) error {
	writer := *p.Writer
	var err error
	if writer.Pool, err = lineage.Connect(ctx, writer.Pool); err != nil {
		return err
	}
	defer writer.Pool.Close()
	p.Writer = &writer
	space, err := f.open(ctx, writer.Pool)
	if err != nil {
		return err
	}
	set, err := space.NewSet(ctx)
	if err != nil {
		return err
	}
	root := f.Tables[0].ID
	if err := set.Add(ctx, root, lineage.History, p.Where); err != nil {
		return err
	}
	if err := set.AddPurged(ctx, root, f.Links); err != nil {
		return err
	}
	return p.Set(ctx, f.Tables, set, nil)
}
