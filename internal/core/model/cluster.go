package model

// Cluster is the membership as one node sees it.
type Cluster struct {
	// Leader is a node's name. It is empty without a quorum.
	Leader string `json:"leader"`
	Nodes  []Node `json:"nodes"`
}

// Node is one member of the cluster.
type Node struct {
	// ID is random, and lasts as long as the node's data_dir.
	ID      string `json:"id"`
	Name    string `json:"name"`
	Address string `json:"address,omitempty"`
	// Voter is false while a new node catches up.
	Voter     bool     `json:"voter"`
	Reachable bool     `json:"reachable"`
	Sources   []string `json:"sources"`
}
