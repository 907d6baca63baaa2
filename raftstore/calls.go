package raftstore

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

const clusterHeader = "Pgstow-Cluster"

// serveCalls answers the other nodes. Only holders of the secret get this far.
func (s *Store) serveCalls() {
	mux := http.NewServeMux()
	mux.Handle("POST /hello", answer(s.hello))
	mux.Handle("POST /read", s.sameCluster(answer(s.readIndex)))
	mux.Handle("POST /apply", s.sameCluster(answer(s.apply)))
	mux.Handle("POST /admit", s.sameCluster(answer(s.admit)))
	mux.Handle("POST /remove", s.sameCluster(answer(s.remove)))
	s.server = &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	s.client = &http.Client{Transport: &http.Transport{
		MaxIdleConnsPerHost: 32,
		IdleConnTimeout:     time.Minute,
		DialContext: func(_ context.Context, _, address string) (net.Conn, error) {
			return s.port.Calls.Dial(raft.ServerAddress(address), callTimeout)
		},
	}}
	go func() { _ = s.server.Serve(s.port.Calls) }() // It ends only when it is closed.
}

func (s *Store) sameCluster(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if id := s.ClusterID(); id == "" || r.Header.Get(clusterHeader) != id {
			http.Error(w, "that node belongs to another cluster", http.StatusServiceUnavailable)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func answer[In, Out any](serve func(context.Context, In) (Out, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var in In
		if err := json.NewDecoder(r.Body).Decode(&in); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		out, err := serve(r.Context(), in)
		if _, final := errors.AsType[refusal](err); final {
			http.Error(w, err.Error(), http.StatusConflict)
		} else if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else {
			_ = json.NewEncoder(w).Encode(out) // A caller that has gone will ask again.
		}
	})
}

func call[Out, In any](ctx context.Context, s *Store, address, name string, in In) (out Out, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+address+"/"+name, bytes.NewReader(body))
	if err != nil {
		return out, err
	}
	request.Header.Set(clusterHeader, s.ClusterID())
	response, err := s.client.Do(request)
	if err != nil {
		return out, errors.Unwrap(err) // The URL would only mislead: the call is not plain HTTP.
	}
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	switch {
	case err != nil:
		return out, err
	case response.StatusCode == http.StatusConflict:
		return out, refusal(strings.TrimSpace(string(body)))
	case response.StatusCode != http.StatusOK:
		return out, fmt.Errorf("%s: %s", address, strings.TrimSpace(string(body)))
	}
	return out, json.Unmarshal(body, &out)
}

// onLeader runs serve here if this node leads, and otherwise calls it by name on the node that does.
func onLeader[In, Out any](ctx context.Context, s *Store, leader, name string, in In, serve func(context.Context, In) (Out, error)) (out Out, err error) {
	if leader == s.ID() {
		return serve(ctx, in)
	}
	node, known := s.member(leader)
	if !known {
		return out, errors.New("the leader's address is not known yet")
	}
	return call[Out](ctx, s, node.Address, name, in)
}

type question struct {
	// Roll marks the leader's poll of all members.
	Roll bool `json:"roll,omitempty"`
	// Key asks for the sealing key, which a node needs before it joins.
	Key bool `json:"key,omitempty"`
}

// greeting is what a node says of itself.
type greeting struct {
	ID      string `json:"id"`
	Name    string `json:"name"`
	Cluster string `json:"cluster"`
	// Leader is the address of the leader, if one is known.
	Leader  string `json:"leader"`
	Term    uint64 `json:"term"`
	Applied uint64 `json:"applied"`
	Leaving bool   `json:"leaving,omitempty"`
	Key     kv.Key `json:"key,omitempty"`
}

func (s *Store) hello(_ context.Context, q question) (greeting, error) {
	self := s.disk.identity()
	_, leaderID := s.raft.LeaderWithID()
	leader, _ := s.member(string(leaderID))
	g := greeting{self.Node, s.options.Name, self.Cluster, leader.Address, s.raft.CurrentTerm(), s.raft.AppliedIndex(), s.leaving.Load(), ""}
	if q.Key {
		g.Key = self.key
	}
	if q.Roll && g.Leaving {
		select {
		case s.left <- struct{}{}:
		default:
		}
	}
	return g, nil
}

// greet hears from one member, and makes sure that it is that member who answers.
func (s *Store) greet(ctx context.Context, node model.Node, roll bool) (greeting, error) {
	if node.ID == s.ID() {
		return s.hello(ctx, question{})
	}
	g, err := call[greeting](ctx, s, node.Address, "hello", question{Roll: roll})
	if err == nil && (g.ID != node.ID || g.Cluster != s.ClusterID()) {
		err = fmt.Errorf("another node now answers at %s", node.Address)
	}
	return g, err
}
