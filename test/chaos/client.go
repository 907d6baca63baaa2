//go:build unix

package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"
)

// client calls the API. It also reads and writes one key of one policy through every node, and records those calls
// for a check of linearizability.
type client struct {
	token  atomic.Pointer[string]
	values atomic.Int64

	mu      sync.Mutex
	history []porcupine.Operation
}

type request struct{ method, path, body, ifMatch string }

type reply struct {
	status int
	etag   string
	body   []byte
}

// call fails unless the answer is a success.
func (c *client) call(ctx context.Context, m *member, r request) (reply, error) {
	answer, err := c.send(ctx, m, r)
	if answer.status != http.StatusUnauthorized {
		return answer, err
	}
	var tokens struct {
		Access string `json:"access_token"`
	}
	login, err := c.send(ctx, m, request{method: http.MethodPost, path: "/auth/login", body: fmt.Sprintf(`{"username": "admin", "password": %q}`, adminPassword)})
	if err = cmp.Or(err, json.Unmarshal(login.body, &tokens)); err != nil {
		return answer, err
	}
	c.token.Store(&tokens.Access)
	return c.send(ctx, m, r)
}

func (c *client) send(ctx context.Context, m *member, r request) (reply, error) {
	ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	out, err := http.NewRequestWithContext(ctx, r.method, "http://"+m.api+"/api/v1"+r.path, strings.NewReader(r.body))
	if err != nil {
		return reply{}, err
	}
	out.Header.Set("Content-Type", "application/json")
	if token := c.token.Load(); token != nil {
		out.Header.Set("Authorization", "Bearer "+*token)
	}
	if r.ifMatch != "" {
		out.Header.Set("If-Match", r.ifMatch)
	}
	response, err := http.DefaultClient.Do(out)
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if response.StatusCode/100 != 2 {
		err = fmt.Errorf("%s %s: %s", r.method, r.path, data)
	}
	return reply{response.StatusCode, response.Header.Get("ETag"), data}, err
}

// access is one operation on the register. It needs the register to hold expects, unless that is
// anything, and then sets it to writes, unless that is nothing.
type access struct {
	expects, writes int64
	// unanswered marks a write that may or may not have happened.
	unanswered bool
}

const anything, nothing = -1, -1

func (c *client) work(ctx context.Context, id int, m *member, random *rand.Rand) {
	const path = "/policies/pulse"
	var seen struct {
		Value int64 `json:"max_rows_per_second"`
		etag  string
	}
	for sleep(ctx, 150*time.Millisecond) {
		a, r := access{anything, nothing, false}, request{method: http.MethodGet, path: path}
		if random.IntN(5) == 0 {
			a.writes = c.values.Add(1)
			r = request{method: http.MethodPatch, path: path, body: fmt.Sprintf(`{"max_rows_per_second": %d}`, a.writes)}
			if seen.etag != "" && random.IntN(2) == 0 {
				a.expects, r.ifMatch = seen.Value, seen.etag
			}
		}
		called := time.Since(began)
		answer, err := c.call(ctx, m, r)
		returned := time.Since(began)
		switch seenNow := seen; {
		case err == nil && a.writes == nothing:
			seenNow.Value, seenNow.etag = 0, answer.etag
			if json.Unmarshal(answer.body, &seenNow) != nil {
				continue
			}
			seen, a.expects = seenNow, seenNow.Value
		case err == nil:
		case a.writes == nothing || answer.status/100 == 4:
			continue // It had no effect; if it had, a read would find a value that nobody wrote.
		default:
			a.unanswered, returned = true, math.MaxInt64
		}
		c.mu.Lock()
		c.history = append(c.history, porcupine.Operation{ClientId: id, Input: a, Call: int64(called), Return: int64(returned)})
		c.mu.Unlock()
	}
}

var began = time.Now()

// check finds an order of the operations that one register could have served.
func (c *client) check() error {
	observed := map[int64]bool{}
	for _, op := range c.history {
		observed[op.Input.(access).expects] = true
	}
	// An unanswered write whose value nobody saw might as well not have happened.
	history := slices.DeleteFunc(slices.Clone(c.history), func(op porcupine.Operation) bool {
		return op.Input.(access).unanswered && !observed[op.Input.(access).writes]
	})
	register := porcupine.Model{
		Init: func() any { return int64(0) },
		Step: func(state, input, _ any) (bool, any) {
			a := input.(access)
			legal := a.expects == anything || a.expects == state
			if a.writes == nothing {
				return legal, state
			}
			return legal, a.writes
		},
	}
	if result := porcupine.CheckOperationsTimeout(register, history, patience); result != porcupine.Ok || len(history) == 0 {
		return fmt.Errorf("the check of %d policy operations for linearizability says: %s", len(history), result)
	}
	log.Printf("%d policy operations are linearizable", len(history))
	return nil
}
