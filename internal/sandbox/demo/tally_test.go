package demo

import "testing"

func TestCensusNoticesALostChangedOrUnmirroredRow(t *testing.T) {
	each := func(rows, hash int64) map[string]tally {
		all := map[string]tally{}
		for _, table := range tables {
			all[table.name] = tally{rows, hash}
		}
		return all
	}
	written := each(10, 100)
	if err := (census{each(3, 30), written, each(7, 70)}).mismatch(written); err != nil {
		t.Error(err)
	}
	for name, c := range map[string]census{
		"lost":            {each(3, 30), written, each(6, 60)},
		"changed":         {each(3, 30), written, each(7, 71)},
		"unmirrored":      {each(3, 30), each(9, 90), each(7, 70)},
		"nothing removed": {written, written, nil},
	} {
		if c.mismatch(written) == nil {
			t.Errorf("%s: went unnoticed", name)
		}
	}
}
