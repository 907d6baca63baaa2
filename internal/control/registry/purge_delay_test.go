package registry

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

func (w *world) setDelay(delay model.Age) {
	w.update(func(tx *kv.Tx) error {
		_, err := setPurgeDelay(tx, delay)
		return err
	})
}

func (w *world) shop() model.Spec {
	w.Helper()
	spec, err := Spec(w.state, "shop")
	if err != nil {
		w.Fatal(err)
	}
	return spec
}

func TestWhichChangesWaitForThePurgeDelay(t *testing.T) {
	const free = `overrides: [{name: free, where: free, purge_after: `
	for steps, waits := range map[string]bool{
		"purge_after: 7y > purge_after: 7d":                                                      true,
		"purge_after: 7y > purge_after: 7d > purge_after: 7y":                                    false,
		"purge_after: 7y > purge_after: 7d > purge_after: 1y":                                    true,
		"purge_after: 1y > purge_after: 7y":                                                      false,
		"purge_after: 1y > purge_after: 7y > purge_after: 1y":                                    true,
		"purge_after: 30d > purge_after: 1 month":                                                true,
		"purge_after: 1y > purge_after: 12 months, archive_after: 1d":                            false,
		"paused: false > purge_after: 7y":                                                        true,
		"purge_after: 7y > paused: false":                                                        false,
		"purge_after: 7y > purge_after: 7y, purge_from: age":                                     true,
		"purge_after: 7y > purge_after: 7y, children: all":                                       true,
		"purge_after: 7y, children: all > purge_after: 7y":                                       false,
		"paused: false > on_source_delete: forget":                                               true,
		"on_source_delete: forget > on_source_delete: keep":                                      false,
		"hold: true > hold: false":                                                               true,
		"hold: true > hold: false > hold: true":                                                  false,
		free + "1y}] > " + free + "1d}]":                                                         true,
		free + "1y}] > " + free + "2y}]":                                                         false,
		"purge_after: 1y, " + free + "never}] > purge_after: 1y":                                 true,
		"purge_after: 1y > purge_after: 1y, " + free + "1d}]":                                    true,
		"purge_after: 1y > purge_after: 1y, overrides: [{name: a, where: a, archive_after: 1d}]": false,
	} {
		w := newWorld(t)
		for i, keys := range strings.Split(steps, " > ") {
			if w.apply("a1", keys); i == 0 {
				w.setDelay("24h")
			}
		}
		earlier := w.shop().Earlier
		if waits != (len(earlier) > 0) || waits && time.Until(earlier[0].Until).Round(time.Hour) != 24*time.Hour {
			t.Errorf("%s: the earlier policies are %+v", steps, earlier)
		}
	}
}

func TestALiftedHoldBindsUntilTheDelayHasPassed(t *testing.T) {
	w := newWorld(t)
	w.apply("a1", "paused: false")
	hold := model.Hold{Name: "case", Source: "shop", Table: "orders", Where: "id = 1", Reason: "a dispute"}
	place := func(tx *kv.Tx) error { _, err := PlaceHold(tx, hold, "ann"); return err }
	lift := func(tx *kv.Tx) error { _, err := LiftHold(tx, "case", "bob"); return err }
	w.update(place)
	if err := place(w.state.Begin()); !errors.Is(err, ErrConflict) {
		t.Errorf("placing it twice gave %v", err)
	}
	if err := DeleteSource(w.state.Begin(), "shop", "bob"); !errors.Is(err, ErrConflict) {
		t.Errorf("deleting its source gave %v", err)
	}
	if w.update(lift); len(w.shop().Holds) > 0 {
		t.Errorf("with no delay, the holds are %+v", w.shop().Holds)
	}

	w.setDelay("24h")
	w.setDelay("0s")
	w.update(place)
	w.update(lift)
	if spec := w.shop(); len(spec.Holds) != 1 || !spec.Holds[0].Binds(time.Now().Add(23*time.Hour)) || spec.Holds[0].Binds(time.Now().Add(25*time.Hour)) {
		t.Fatalf("just after the delay was shortened, the holds are %+v", spec.Holds)
	}
	if w.update(place); w.shop().Holds[0].EndsAt != nil {
		t.Error("placing it again did not cancel the lifting")
	}
}
