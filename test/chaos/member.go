//go:build unix

package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
)

const adminPassword = "only for the chaos run"

const configuration = `
data_dir: %[1]s.data
listen: %[2]s
archive: %[3]s
rate_limit: {per_user: 1000000, per_address: 1000000, denials: 1000000}
sources:
  - name: app
    url: %[4]s
    node: n1
    policies:
      - &aged {table: events, age_column: at, archive_after: 1h, schedule: "@every 1s", batch_rows: 20}
      - {<<: *aged, table: orders, children: all}
      - {<<: *aged, table: keyless}
      - {<<: *aged, table: readings, drop_partitions: true}
      - {<<: *aged, table: scraps, purge_after: 1s, purge_schedule: "@every 1s"}
      - {table: pulse}
`

// member is one pgstow process, through its restarts.
type member struct {
	name, binary, config string
	api, raft            string
	// inbound is the link by which the other nodes reach this one.
	inbound *link

	process *os.Process
	exited  chan struct{}
}

func (w *world) configureNodes(ctx context.Context) (err error) {
	var peers []string
	for i := range w.nodes {
		m := &member{name: fmt.Sprint("n", i), binary: w.binary, config: filepath.Join(w.dir, fmt.Sprintf("n%d.yaml", i))}
		var apiErr, raftErr error
		m.api, apiErr = freeAddress(ctx)
		m.raft, raftErr = freeAddress(ctx)
		if m.inbound, err = w.newLink(ctx, m.raft); cmp.Or(apiErr, raftErr, err) != nil {
			return cmp.Or(apiErr, raftErr, err)
		}
		w.members, peers = append(w.members, m), append(peers, m.inbound.address)
		w.closers = append(w.closers, func() { m.end(syscall.SIGKILL) })
	}
	for _, m := range w.members {
		text := fmt.Sprintf(configuration, m.name, m.api, databaseURL(w.toArchive.address), databaseURL(w.toSource[0].address+","+w.toSource[1].address))
		if w.nodes > 1 {
			text += fmt.Sprintf("cluster: {node: %s, listen: %q, advertise: %q, peers: [%s], secret: %s}\n",
				m.name, m.raft, m.inbound.address, strings.Join(peers, ", "), adminPassword)
		}
		err = errors.Join(err, os.WriteFile(m.config, []byte(text), 0o600))
	}
	return err
}

func (m *member) start(ctx context.Context, env ...string) error {
	output, err := os.OpenFile(strings.TrimSuffix(m.config, "yaml")+"log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer output.Close()
	cmd := exec.CommandContext(ctx, m.binary, "run", "--config", m.config)
	cmd.Env = slices.Concat(os.Environ(), env, []string{"PGSTOW_ADMIN_PASSWORD=" + adminPassword})
	cmd.Stdout, cmd.Stderr = output, output
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	m.process, m.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // The log has why.
		close(exited)
	}()
	return nil
}

func (m *member) signal(signal os.Signal) {
	_ = m.process.Signal(signal) // One that has died is noticed by alive.
}

// end reports whether the process ended in time.
func (m *member) end(signal os.Signal) bool {
	if m.process == nil {
		return true
	}
	m.signal(signal)
	select {
	case <-m.exited:
		return true
	case <-time.After(patience):
		return false
	}
}

func (m *member) alive() bool {
	select {
	case <-m.exited:
		return false
	default:
		return true
	}
}

func (m *member) command(ctx context.Context, args ...string) ([]byte, error) {
	var complaints strings.Builder
	cmd := exec.CommandContext(ctx, m.binary, append(args, "--config", m.config)...)
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("pgstow %s: %w\n%s%s", args[0], err, output, &complaints)
	}
	return output, nil
}

// roles finds the leader and the source's owner, once a node says that every node is up and voting.
func (w *world) roles(ctx context.Context) (leader, owner *member, ids map[*member]string, err error) {
	ids = map[*member]string{}
	err = until(ctx, "the cluster is whole", func(ctx context.Context) error {
		var cluster model.Cluster
		reply, err := w.client.call(ctx, w.members[0], request{method: http.MethodGet, path: "/system/cluster"})
		if err = cmp.Or(err, json.Unmarshal(reply.body, &cluster)); err != nil {
			return err
		}
		leader, owner = nil, nil
		for i, node := range cluster.Nodes {
			if ids[w.members[i]] = node.ID; node.Name == cluster.Leader {
				leader = w.members[i]
			}
			if len(node.Sources) > 0 && (node.Name == "n1" || w.nodes == 1) {
				owner = w.members[i]
			}
		}
		absent := func(n model.Node) bool { return !n.Voter || !n.Reachable }
		if leader == nil || owner == nil || len(cluster.Nodes) < w.nodes || slices.ContainsFunc(cluster.Nodes, absent) {
			return fmt.Errorf("it is %s", reply.body)
		}
		return nil
	})
	return leader, owner, ids, err
}
