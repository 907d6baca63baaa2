package registry

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

type world struct {
	*testing.T
	state *kv.State
}

func newWorld(t *testing.T) *world {
	t.Helper()
	return &world{t, kv.Empty().WithKey(kv.NewKey())}
}

func (w *world) update(change func(*kv.Tx) error) {
	w.Helper()
	tx := w.state.Begin()
	failed := change(tx)
	command, err := tx.Command(fmt.Sprint(w.state.Index()))
	if err = errors.Join(failed, err); err != nil {
		w.Fatal(err)
	}
	if len(command.Writes) > 0 {
		w.state, _ = w.state.Apply(w.state.Index()+1, command)
	}
}

// apply gives a node a file whose one policy has these keys, or no policy if they are "none".
// The node's name is the first letter of its id.
func (w *world) apply(node, keys string, unchecked ...string) {
	w.Helper()
	policy := "{table: orders, age_column: at, " + keys + "}"
	if keys == "none" {
		policy = ""
	}
	path := filepath.Join(w.TempDir(), "pgstow.yaml")
	cluster := "cluster: {node: " + node[:1] + ", listen: ':1', secret: s}, "
	wrote := os.WriteFile(path, []byte("{"+cluster+"archive: host=a, sources: [{name: shop, url: host=s, policies: ["+policy+"]}]}"), 0o600)
	file, err := config.Load(path)
	if err = errors.Join(wrote, err); err != nil {
		w.Fatal(err)
	}
	w.update(func(tx *kv.Tx) error {
		_, err := ConfigSync{File: file, Node: node, Unchecked: unchecked}.Apply(tx)
		return err
	})
}

var orders = model.TableName{Schema: "public", Name: "orders"}

func (w *world) api(edit func(*model.Policy)) {
	w.Helper()
	w.update(func(tx *kv.Tx) error {
		p, _ := GetPolicy(tx, "shop", orders)
		edit(&p.Policy)
		_, err := PutPolicy(tx, "shop", p.Policy, "ann")
		return err
	})
}

// expect compares archive_after, purge_after and the flags that are set.
func (w *world) expect(want string) {
	w.Helper()
	p, _ := GetPolicy(w.state, "shop", orders)
	got := fmt.Sprintln(p.ArchiveAfter, p.PurgeAfter, map[bool]string{true: "paused"}[p.Paused], map[bool]string{true: "hold"}[p.Hold])
	if got = strings.Join(strings.Fields(got), " "); got != want {
		w.Errorf("the policy is %q, want %q", got, want)
	}
}

func TestTheFileIsAppliedKeyByKey(t *testing.T) {
	w := newWorld(t)
	w.apply("a", "archive_after: 30d")
	w.api(func(p *model.Policy) { p.ArchiveAfter, p.Paused = "45d", true })
	index := w.state.Index()
	if w.apply("a", "archive_after: 30d"); w.state.Index() != index {
		t.Error("a restart wrote to the store")
	}
	w.apply("a", "archive_after: 30d, purge_after: 2y")
	w.expect("45d 2y paused")
	w.apply("a", "archive_after: 60d, paused: false")
	w.expect("60d")
	all, _ := Versions(w.state, "shop", orders)
	if len(all) != 4 || all[1].Author != "ann" || all[3].Author != FileAuthor || all[3].Version != 4 {
		t.Errorf("the versions are %+v", all)
	}
}

func TestTheFileLiftsOnlyItsOwnHold(t *testing.T) {
	w := newWorld(t)
	w.apply("a", "hold: true")
	w.api(func(p *model.Policy) { p.PurgeAfter = "1y" })
	w.apply("a", "")
	w.expect("1y")
	w.api(func(p *model.Policy) { p.Hold = true })
	w.apply("a", "hold: true")
	w.apply("a", "hold: false")
	w.expect("1y hold")
	if err := DeleteSource(w.state.Begin(), "shop", "ann"); !errors.Is(err, ErrConflict) {
		t.Errorf("deleting a source on hold gave %v", err)
	}
}

func TestTheFileTakesNoChildFromUnderAnothersHold(t *testing.T) {
	w := newWorld(t)
	w.apply("a", "children: [items]")
	w.api(func(p *model.Policy) { p.Hold = true })
	for _, step := range [][2]string{{"children: [items, notes]", "[items notes]"}, {"children: [notes], purge_after: 1y", "[items notes]"}} {
		w.apply("a", step[0])
		if p, _ := GetPolicy(w.state, "shop", orders); fmt.Sprint(p.Children.Tables) != step[1] {
			t.Errorf("after %s the children are %v, want %s", step[0], p.Children.Tables, step[1])
		}
	}
	w.expect("1y hold")
}

func TestAPolicyThatLeavesTheFileIsPausedUntilItReturns(t *testing.T) {
	w := newWorld(t)
	w.apply("a", "archive_after: 30d, purge_after: 2y, hold: true")
	w.apply("a", "none")
	w.expect("30d 2y paused hold")
	w.apply("a", "archive_after: 30d")
	w.expect("30d")
	w.apply("a", "none")
	w.api(func(p *model.Policy) { p.Paused = false })
	w.apply("a", "none")
	w.expect("30d")
}

func TestAPolicyDeletedThroughTheAPIStaysDeleted(t *testing.T) {
	w := newWorld(t)
	w.apply("a", "archive_after: 30d")
	w.update(func(tx *kv.Tx) error { return DeletePolicy(tx, "shop", orders, "ann") })
	w.apply("a", "archive_after: 31d")
	w.expect("")
	w.apply("a", "none")
	w.apply("a", "archive_after: 31d")
	w.expect("31d")
}

func TestEachNodesFileUndoesNoOthers(t *testing.T) {
	w := newWorld(t)
	w.apply("a", "archive_after: 30d")
	w.api(func(p *model.Policy) { p.ArchiveAfter = "45d" })
	w.apply("b", "archive_after: 30d")
	w.apply("c", "none")
	w.expect("45d")
	w.apply("a", "archive_after: 60d")
	w.apply("b", "archive_after: 30d")
	w.expect("60d")
	w.api(func(p *model.Policy) { p.ArchiveAfter = "75d" })
	w.apply("b", "archive_after: 60d")
	w.expect("75d")
	w.apply("b with a new disk", "none")
	w.expect("75d paused")
}

func TestOnlyStopsReachASourceThatCouldNotBeChecked(t *testing.T) {
	w := newWorld(t)
	w.apply("a", "archive_after: 30d")
	w.apply("a", "archive_after: 1d, hold: true", "shop")
	w.expect("30d hold")
	w.apply("a", "archive_after: 1d, hold: true")
	w.expect("1d hold")
}

func TestSourcesSpreadPreferTheirNodeAndMoveOnlyWhenTheyMust(t *testing.T) {
	w := newWorld(t)
	for i, node := range []string{"b", "", "", "", "", "b"} {
		w.update(func(tx *kv.Tx) error {
			return PutSource(tx, model.Source{Name: fmt.Sprint("s", i), URL: "host=s", Node: node})
		})
	}
	before := map[int]Owner{}
	for _, step := range []struct{ up, want string }{{"abc", "bacacb"}, {"abc", "bacacb"}, {"ac", "aacacc"}, {"abc", "bacacb"}, {"a", "aaaaaa"}, {"ac", "cccaaa"}} {
		var up []model.Node
		for name := range strings.SplitSeq(step.up, "") {
			up = append(up, model.Node{ID: name, Name: name})
		}
		w.update(func(tx *kv.Tx) error { return Spread(tx, up) })
		for i, want := range strings.Split(step.want, "") {
			owner, _ := GetOwner(w.state, fmt.Sprint("s", i))
			if owner.Node != want || (owner.Node != before[i].Node) != (owner.Epoch > before[i].Epoch) {
				t.Errorf("with %s up, s%d went from %v to %v; want %s", step.up, i, before[i], owner, want)
			}
			before[i] = owner
		}
	}
}
