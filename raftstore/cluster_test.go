package raftstore

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
	"github.com/pgstow/pgstow/test/pgtest"
)

func plan(t *testing.T, size int) []Options {
	t.Helper()
	peers, nodes := make([]string, size), make([]Options, size)
	for i := range nodes {
		port, err := pgserver.FreePort(t.Context())
		must(t, err)
		peers[i] = fmt.Sprint("127.0.0.1:", port)
		nodes[i] = Options{Dir: t.TempDir(), Name: fmt.Sprint("n", i), Listen: peers[i], Peers: peers, Secret: "a secret for tests"}
	}
	return nodes
}

func openAll(t *testing.T, planned []Options) (nodes []*Store) {
	t.Helper()
	for _, options := range planned {
		nodes = append(nodes, open(t, options))
	}
	awaitVoters(t, len(nodes), nodes...)
	return nodes
}

func awaitVoters(t *testing.T, voters int, nodes ...*Store) {
	t.Helper()
	for _, s := range nodes {
		pgtest.Eventually(t, fmt.Sprint(voters, " voters"), func() bool {
			_, err := s.Read(t.Context())
			return err == nil && s.Voting() && len(s.voters()) == voters
		})
	}
}

func TestFiveNodesFormReadEachOthersWritesAndHandOver(t *testing.T) {
	t.Parallel()
	nodes := openAll(t, plan(t, 5))
	for i := range 10 {
		must(t, nodes[i%5].Update(t.Context(), keepSecret))
		expect(t, nodes[(i+2)%5], i+1)
	}
	leading := func(s *Store) bool { return s.raft.State() == raft.Leader }
	at := slices.IndexFunc(nodes, leading)
	old := nodes[at]
	must(t, old.Close())
	if nodes = slices.Delete(nodes, at, at+1); !slices.ContainsFunc(nodes, leading) {
		t.Fatal("nobody leads right after a clean stop")
	}
	for _, node := range nodes[0].Status(t.Context()).Nodes {
		if node.Reachable == (node.ID == old.ID()) {
			t.Errorf("status shows %+v", node)
		}
	}
}

func TestASingleNodeGrowsWithItsDataThoughTheOthersStartFirst(t *testing.T) {
	t.Parallel()
	planned := plan(t, 3)
	single := open(t, Options{Dir: planned[2].Dir})
	must(t, single.Update(t.Context(), keepSecret))
	must(t, single.Close())
	first, second := open(t, planned[0]), open(t, planned[1])
	if _, err := first.Recent(t.Context()); !errors.Is(err, kv.ErrNoQuorum) {
		t.Fatalf("two new nodes did not wait for the third: %v", err)
	}
	awaitVoters(t, 3, first, second, open(t, planned[2]))
	expect(t, first, 1)
}

func TestAStrangerWithAnotherSecretIsNotHeard(t *testing.T) {
	t.Parallel()
	planned := plan(t, 2)
	planned[1].Secret = "another secret"
	_, stranger := open(t, planned[0]), open(t, planned[1])
	_, err := call[greeting](t.Context(), stranger, planned[0].Listen, "hello", question{Key: true})
	if err == nil || !strings.Contains(err.Error(), "cluster.secret") {
		t.Errorf("the call gave %v", err)
	}
}

func TestRemovingRejoiningAndReplacingANode(t *testing.T) {
	t.Parallel()
	planned := plan(t, 3)
	nodes := openAll(t, planned)
	must(t, nodes[0].Update(t.Context(), keepSecret))
	must(t, nodes[1].Remove(t.Context(), "n2"))
	awaitVoters(t, 2, nodes[:2]...)
	must(t, RequestJoin(planned[2].Dir, nil))
	awaitVoters(t, 3, nodes...)

	must(t, nodes[1].Close())
	if err := nodes[0].Remove(t.Context(), "n2"); err == nil || !strings.Contains(err.Error(), "other 2 voters") {
		t.Fatalf("a removal that leaves no quorum gave %v", err)
	}
	planned[1].Dir = t.TempDir()
	nodes[1] = open(t, planned[1])
	awaitVoters(t, 3, nodes...)
	expect(t, nodes[1], 1)
}

func TestASurvivorRefusesWritesUntilRecoveredAndThenIgnoresTheOldCluster(t *testing.T) {
	t.Parallel()
	planned := plan(t, 3)
	nodes := openAll(t, planned)
	must(t, nodes[0].Update(t.Context(), keepSecret))
	must(t, errors.Join(nodes[1].Close(), nodes[2].Close()))
	if err := nodes[0].Update(t.Context(), increment); !errors.Is(err, kv.ErrNoQuorum) {
		t.Fatalf("a write without a quorum gave %v", err)
	}
	_, err := nodes[0].Recent(t.Context())
	must(t, errors.Join(err, nodes[0].Close()))
	if _, err := Open(Options{Dir: planned[0].Dir}); err == nil || !strings.Contains(err.Error(), "cluster recover") {
		t.Fatalf("a member opened alone gave %v", err)
	}
	held, err := Load(planned[0].Dir)
	must(t, err)
	_, err = Restore(planned[0].Dir, held.State)
	must(t, err)

	recovered, old1, old2 := open(t, planned[0]), open(t, planned[1]), open(t, planned[2])
	awaitVoters(t, 3, old1, old2)
	must(t, old1.Update(t.Context(), increment))
	expect(t, recovered, 1)

	must(t, old1.Close())
	must(t, old2.Close())
	_, err = Discard(planned[1].Dir)
	must(t, err)
	rejoined := open(t, planned[1])
	awaitVoters(t, 2, recovered, rejoined)
	expect(t, rejoined, 1)
}

func TestANodeFindsItselfAmongThePeersAndMayMove(t *testing.T) {
	t.Parallel()
	planned := plan(t, 3)
	planned[0].Listen = strings.Replace(planned[0].Listen, "127.0.0.1", "0.0.0.0", 1)
	nodes := openAll(t, planned)
	must(t, nodes[2].Close())
	planned[2].Listen = plan(t, 1)[0].Listen
	must(t, nodes[0].Update(t.Context(), keepSecret))
	moved := open(t, planned[2])
	awaitVoters(t, 3, moved)
	expect(t, moved, 1)
	for i, want := range []string{planned[0].Peers[0], planned[1].Listen, planned[2].Listen} {
		pgtest.Eventually(t, fmt.Sprintf("node %d is at %s", i, want), func() bool {
			node, _ := moved.member(nodes[i].ID())
			return node.Address == want
		})
	}
}
