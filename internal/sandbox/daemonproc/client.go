package daemonproc

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/core/retry"
)

// Object is a JSON object in a request or a configuration.
type Object map[string]any

// Client calls a daemon's API.
type Client struct {
	URL   string
	Token string
}

// Login makes the client act as a user. It takes an API token, since an access token expires in minutes.
func (c *Client) Login(ctx context.Context, username, password string) error {
	var reply struct {
		AccessToken string `json:"access_token"`
		Token       string `json:"token"`
	}
	if err := c.Call(ctx, http.MethodPost, "/auth/login", Object{"username": username, "password": password}, &reply); err != nil {
		return err
	}
	c.Token = reply.AccessToken
	err := c.Call(ctx, http.MethodPost, "/tokens", Object{"name": "launcher"}, &reply)
	c.Token = reply.Token
	return err
}

// Call sends body as JSON to a path under /api/v1, and decodes the reply into out. Both may be nil.
func (c *Client) Call(ctx context.Context, method, path string, body, out any) error {
	var sent bytes.Buffer
	if body != nil {
		if err := json.NewEncoder(&sent).Encode(body); err != nil {
			return err
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, c.URL+"/api/v1"+path, &sent)
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	if reply.StatusCode >= http.StatusMultipleChoices {
		return fmt.Errorf("%s %s: %s: %s", method, path, reply.Status, text)
	}
	if err != nil || out == nil {
		return err
	}
	return json.Unmarshal(text, out)
}

// Execute starts an execution and waits for its end. Anything but success is an error.
func (c *Client) Execute(ctx context.Context, table string, kind model.Kind) (e model.Execution, err error) {
	if err := c.Call(ctx, http.MethodPost, "/executions", Object{"table": table, "kind": kind}, &e); err != nil {
		return e, err
	}
	for !e.Status.Finished() {
		if err := retry.Sleep(ctx, 100*time.Millisecond); err != nil {
			return e, err
		}
		if err := c.Call(ctx, http.MethodGet, fmt.Sprintf("/executions/%d", e.ID), nil, &e); err != nil {
			return e, err
		}
	}
	if e.Status != model.Succeeded {
		return e, fmt.Errorf("the %s execution of %s ended %s: %s", kind, table, e.Status, e.Error)
	}
	return e, nil
}
