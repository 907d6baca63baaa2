package schemadiff

import (
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/change"
)

// Infer works out the shape that a table had when the stream described it as rel: at some time
// between known and now, the catalog's. The stream gives no column numbers, so a rename looks like a
// drop and an add; the two ends tell them apart. now is zero if the table is gone.
//
// Only Name, Num and SourceOID are sure to be set in a column; the caller resolves the types.
// Infer fails when rel lacks a column that the table has had all along, as under a column list.
func Infer(known, now model.Shape, rel *change.Relation) (model.Shape, bool) {
	shape := model.Shape{OID: rel.OID, Files: known.Files, Membership: known.Membership}
	if now.OID != rel.OID {
		now = model.Shape{}
	}
	before := known
	if known.OID != rel.OID {
		before = model.Shape{}
	}
	slots := candidates(before, now, len(rel.Columns))
	chosen, ok := align(slots, rel.Columns)
	if !ok {
		return shape, false
	}
	for i, sent := range rel.Columns {
		slot := slots[chosen[i]]
		c := model.Column{Num: slot.num, SourceOID: sent.OID}
		for _, end := range []*model.Column{slot.now, slot.known} {
			if end != nil && end.SourceOID == sent.OID {
				c = *end
			}
		}
		c.Name, c.Computed = sent.Name, false
		shape.Columns = append(shape.Columns, c)
	}
	for _, c := range before.Active() {
		if _, taken := shape.Column(c.Name); c.Computed && !taken && !slices.ContainsFunc(shape.Columns, func(o model.Column) bool { return o.Num == c.Num }) {
			shape.Columns = append(shape.Columns, c)
		}
	}
	shape.Key = inferKey(known, shape, rel)
	return shape, true
}

// inferKey takes the stream's word for the key, and otherwise keeps the old one while its columns last.
func inferKey(known, shape model.Shape, rel *change.Relation) []string {
	var kept []string
	for _, old := range known.KeyColumns() {
		i := slices.IndexFunc(shape.Columns, func(c model.Column) bool {
			was, found := Predecessor(known, shape, c)
			return found && was.ID == old.ID
		})
		if i < 0 {
			return rel.Key()
		}
		kept = append(kept, shape.Columns[i].Name)
	}
	if sent := rel.Key(); sent != nil && !slices.Equal(slices.Sorted(slices.Values(sent)), slices.Sorted(slices.Values(kept))) {
		return sent
	}
	return kept
}

// slot is a column number that the relation may have used.
type slot struct {
	num        int16
	known, now *model.Column
}

func candidates(known, now model.Shape, width int) (slots []slot) {
	var lastKnown, last int16
	was, is := map[int16]*model.Column{}, map[int16]*model.Column{}
	for i, c := range known.Columns {
		if lastKnown = max(lastKnown, c.Num); !c.Retired {
			was[c.Num] = &known.Columns[i]
		}
	}
	for i, c := range now.Columns {
		last, is[c.Num] = max(last, c.Num), &now.Columns[i]
	}
	for num := int16(1); int(num) <= max(int(last), int(lastKnown)+width); num++ {
		s := slot{num, was[num], is[num]}
		computed := s.now != nil && s.now.Computed || s.now == nil && s.known != nil && s.known.Computed
		if (s.known != nil || num > lastKnown || s.now != nil) && !computed {
			slots = append(slots, s)
		}
	}
	return slots
}

// likeness scores a slot for a column. A column that was there before is likelier than a new one.
func (s slot) likeness(c change.Column) (score int) {
	for _, end := range []*model.Column{s.known, s.now} {
		if end != nil && end.Name == c.Name {
			score += 8
		}
		if end != nil && end.SourceOID == c.OID {
			score++
		}
	}
	if s.known != nil && s.known.Name == c.Name {
		score++
	}
	return score
}

// align gives each column a slot, in order, for the best total likeness. A slot that both ends have cannot be skipped.
func align(slots []slot, columns []change.Column) ([]int, bool) {
	const impossible = -1 << 30
	// best[s][c] is the best score for slots[s:] and columns[c:].
	best := make([][]int32, len(slots)+1)
	for s := len(slots); s >= 0; s-- {
		best[s] = make([]int32, len(columns)+1)
		for c := range best[s] {
			best[s][c] = impossible
			switch {
			case s == len(slots) && c == len(columns):
				best[s][c] = 0
			case s < len(slots) && (slots[s].known == nil || slots[s].now == nil || slots[s].known.Computed):
				best[s][c] = best[s+1][c]
			}
			if s < len(slots) && c < len(columns) {
				best[s][c] = max(best[s][c], best[s+1][c+1]+int32(slots[s].likeness(columns[c]))) // Under 20.
			}
		}
	}
	var chosen []int
	for s := 0; s < len(slots) && len(chosen) < len(columns); s++ {
		if c := len(chosen); int(best[s][c]) == int(best[s+1][c+1])+slots[s].likeness(columns[c]) {
			chosen = append(chosen, s)
		}
	}
	return chosen, best[0][0] >= 0
}
