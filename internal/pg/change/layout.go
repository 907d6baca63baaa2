package change

import (
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Places maps each of the relation's columns to its index among the shape's active columns.
// It fails when the relation is not the table that the shape describes.
func (r *Relation) Places(shape model.Shape) ([]int, bool) {
	active := shape.Active()
	var places []int
	for i, c := range active {
		if !c.Computed {
			places = append(places, i)
		}
	}
	slices.SortFunc(places, func(a, b int) int { return int(active[a].Num) - int(active[b].Num) })
	same := slices.EqualFunc(places, r.Columns, func(i int, c Column) bool {
		return active[i].Name == c.Name && active[i].SourceOID == c.OID
	})
	key := r.Key()
	sameKey := key == nil || slices.Equal(slices.Sorted(slices.Values(key)), slices.Sorted(slices.Values(shape.Key)))
	return places, r.OID == shape.OID && same && sameKey
}

// Key names the columns of the replica identity index. It is nil when the stream does not tell.
func (r *Relation) Key() (key []string) {
	for _, c := range r.Columns {
		if c.Key && !r.Full {
			key = append(key, c.Name)
		}
	}
	return key
}

// Runs splits one table's changes wherever the stream described the table anew.
func Runs(changes []Change) (runs [][]Change) {
	start := 0
	for i := 1; i <= len(changes); i++ {
		if i == len(changes) || !changes[i].Relation.equal(changes[start].Relation) {
			runs = append(runs, changes[start:i])
			start = i
		}
	}
	return runs
}

func (r *Relation) equal(o *Relation) bool {
	return r == o || r.OID == o.OID && r.Full == o.Full && r.Binary == o.Binary && slices.Equal(r.Columns, o.Columns)
}

// Ours lists pgstow's own transactions that made changes of one kind.
func Ours(changes []Change, op Op) []int64 {
	xids := []int64{}
	for _, c := range changes {
		if c.Ours && c.Op == op && (len(xids) == 0 || xids[len(xids)-1] != int64(c.XID)) {
			xids = append(xids, int64(c.XID))
		}
	}
	return xids
}

// CutRemoval cuts changes around the first transaction that holds only pgstow's own deletes, and no fewer than least.
// If there is none, before has all the changes.
func CutRemoval(changes []Change, least int) (before, removal, after []Change) {
	for start, end := 0, 0; start < len(changes); start = end {
		onlyRemoves := true
		for ; end < len(changes) && changes[end].LSN == changes[start].LSN; end++ {
			onlyRemoves = onlyRemoves && changes[end].Ours && changes[end].Op == Delete
		}
		if onlyRemoves && end-start >= least {
			return changes[:start], changes[start:end], changes[end:]
		}
	}
	return changes, nil, nil
}
