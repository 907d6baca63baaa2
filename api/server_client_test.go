package api

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"testing"
)

// client calls the API as one caller. Its paths are under /api/v1, unless they start with //.
type client struct {
	t       *testing.T
	url     string
	http    *http.Client
	headers map[string]string
}

func (c client) with(header, value string) client {
	headers := map[string]string{}
	maps.Copy(headers, c.headers)
	headers[header] = value
	c.headers = headers
	return c
}

func (c client) bearing(token string) client { return c.with("Authorization", "Bearer "+token) }

func (c client) get(path string) answer         { return c.do(http.MethodGet, path, "") }
func (c client) delete(path string) answer      { return c.do(http.MethodDelete, path, "") }
func (c client) post(path, body string) answer  { return c.do(http.MethodPost, path, body) }
func (c client) put(path, body string) answer   { return c.do(http.MethodPut, path, body) }
func (c client) patch(path, body string) answer { return c.do(http.MethodPatch, path, body) }

func (c client) open(method, path, body string) *http.Response {
	address := c.url + prefix + path
	if strings.HasPrefix(path, "//") {
		address = c.url + path[1:]
	}
	request := must(http.NewRequestWithContext(c.t.Context(), method, address, strings.NewReader(body)))
	for name, value := range c.headers {
		request.Header.Set(name, value)
	}
	return must(c.http.Do(request))
}

func (c client) do(method, path, body string) answer {
	response := c.open(method, path, body)
	defer response.Body.Close()
	a := answer{t: c.t, asked: fmt.Sprintf("%s %.200s %.200s", method, path, body), status: response.StatusCode, header: response.Header}
	if response.Header.Get("Content-Type") != "text/event-stream" {
		a.body = string(must(io.ReadAll(response.Body)))
	}
	return a
}

type answer struct {
	t           *testing.T
	asked, body string
	status      int
	header      http.Header
}

// want ends the test unless the answer has that status, and holds each of the texts.
func (a answer) want(status int, texts ...string) answer {
	a.t.Helper()
	if a.status != status {
		a.t.Fatalf("%s\n got %d, want %d: %s", a.asked, a.status, status, a.body)
	}
	if kind := a.header.Get("Content-Type"); status >= http.StatusBadRequest && kind != "application/problem+json" {
		a.t.Fatalf("%s\n failed with a body of type %s", a.asked, kind)
	}
	for _, text := range texts {
		if !strings.Contains(a.body, text) {
			a.t.Fatalf("%s\n lacks %s: %s", a.asked, text, a.body)
		}
	}
	return a
}

func (a answer) lacks(texts ...string) answer {
	a.t.Helper()
	for _, text := range texts {
		if strings.Contains(a.body, text) {
			a.t.Errorf("%s\n gives away %s: %s", a.asked, text, a.body)
		}
	}
	return a
}

// at reads a path such as items.0.id. A * goes through a whole list, whose values are joined by commas.
func (a answer) at(path string) string {
	return pick(json.RawMessage(a.body), strings.Split(path, "."))
}

func pick(value json.RawMessage, path []string) string {
	var (
		text   string
		items  []json.RawMessage
		fields map[string]json.RawMessage
	)
	switch {
	case len(path) == 0 && json.Unmarshal(value, &text) == nil:
		return text
	case len(path) == 0:
		return string(value)
	case json.Unmarshal(value, &fields) == nil:
		return pick(fields[path[0]], path[1:])
	case json.Unmarshal(value, &items) != nil:
		return ""
	}
	if i, err := strconv.Atoi(path[0]); err == nil {
		items = items[min(i, len(items)):min(i+1, len(items))]
	}
	return strings.Join(each(items, func(item json.RawMessage) string { return pick(item, path[1:]) }), ",")
}

func (a answer) has(path, want string) answer {
	a.t.Helper()
	if got := a.at(path); got != want {
		a.t.Errorf("%s\n %s is %q, want %q: %s", a.asked, path, got, want, a.body)
	}
	return a
}
