package registry

import (
	"slices"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// Owner is the node that serves a source.
type Owner struct {
	// Node is the node's id.
	Node string `json:"node"`
	// Epoch grows with each change of owner, even across deleting the source and adding it again.
	Epoch int64 `json:"epoch"`
}

const owners = kv.Table[Owner]("owner")

// GetOwner reads a source's owner, which is the zero Owner while it has none.
func GetOwner(r kv.Reader, source string) (Owner, error) { return owners.Lookup(r, source) }

// Assign gives a source to a node under a new epoch, which fences whoever served it before.
func Assign(tx *kv.Tx, source, node string) Owner {
	owner := Owner{node, int64(tx.Index()) + 1}
	owners.Put(tx, source, owner)
	return owner
}

// Describe fills in the sources that each node of a cluster owns.
func Describe(r kv.Reader, cluster model.Cluster) (model.Cluster, error) {
	all, err := owners.List(r, "")
	cluster.Nodes = slices.Clone(cluster.Nodes)
	for i := range cluster.Nodes {
		node := &cluster.Nodes[i]
		node.Sources = []string{}
		for _, owner := range all {
			if owner.Value.Node == node.ID {
				node.Sources = append(node.Sources, owner.Key)
			}
		}
	}
	return cluster, err
}

// Spread gives every source to one of the nodes that are up: to the node that it names if it can,
// else so that loads differ by at most one, moving as few as possible.
func Spread(tx *kv.Tx, up []model.Node) error {
	all, err := sources.List(tx, "")
	if err != nil || len(up) == 0 {
		return err
	}
	load := make([]int, len(up))
	place := make([]int, len(all))
	var free []int
	for i, source := range all {
		place[i] = slices.IndexFunc(up, func(n model.Node) bool { return n.Name == source.Value.Node })
		if place[i] < 0 {
			free = append(free, i)
			owner, _ := GetOwner(tx, source.Key) // One that cannot be read is replaced.
			place[i] = slices.IndexFunc(up, func(n model.Node) bool { return n.ID == owner.Node })
		}
		if place[i] >= 0 {
			load[place[i]]++
		}
	}
	level(place, free, load)
	for i, source := range all {
		if owner, _ := GetOwner(tx, source.Key); owner.Node != up[place[i]].ID {
			Assign(tx, source.Key, up[place[i]].ID)
		}
	}
	return nil
}

// level places the free sources that have no node, and only then moves others off busy nodes.
func level(place, free, load []int) {
	idlest := func() int { return slices.Index(load, slices.Min(load)) }
	for _, i := range free {
		if place[i] < 0 {
			place[i] = idlest()
			load[place[i]]++
		}
	}
	for _, i := range free {
		if to := idlest(); load[place[i]] > load[to]+1 {
			load[place[i]]--
			load[to]++
			place[i] = to
		}
	}
}
