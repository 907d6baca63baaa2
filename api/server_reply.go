package api

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/api/internal/page"
)

// nothing is the input of a route without parameters, and the output of one that answers 204.
type nothing struct{}

// reply is a resource with its entity tag.
type reply[T any] struct {
	ETag string `header:"ETag"`
	Body T
}

func item[T any](body T) *reply[T] { return &reply[T]{ETag: etag(body), Body: body} }

// created is a reply that also says where the new resource is.
type created[T any] struct {
	ETag     string `header:"ETag"`
	Location string `header:"Location"`
	Body     T
}

func createdAt[T any](path string, body T) *created[T] {
	return &created[T]{ETag: etag(body), Location: prefix + path, Body: body}
}

func etag[T any](body T) string {
	text, _ := json.Marshal(body) // What cannot be marshalled fails again, and is reported, as the body.
	sum := sha256.Sum256(text)
	return fmt.Sprintf(`"%x"`, sum[:12])
}

func tagListed(header, tag string) bool {
	return slices.ContainsFunc(strings.Split(header, ","), func(listed string) bool {
		listed = strings.TrimPrefix(strings.TrimSpace(listed), "W/") // Proxies that compress weaken a tag.
		return listed == "*" || strings.Trim(listed, `"`) == strings.Trim(tag, `"`)
	})
}

// unchanged enforces If-Match against a resource as a GET would show it now.
func unchanged[T any](c *call, current T) error {
	if header := c.request.Header.Get("If-Match"); header != "" && !tagListed(header, etag(current)) {
		return refusal(http.StatusPreconditionFailed, "If-Match: this has changed since you read it: read it again")
	}
	return nil
}

// stillAs enforces If-Match, and refuses a change that was checked against an older resource.
func stillAs[T any](c *call, checked, current T) error {
	if etag(checked) != etag(current) {
		return raced(c)
	}
	return unchanged(c, current)
}

// raced answers for a resource that changed while the request was being checked.
func raced(c *call) error {
	status := http.StatusConflict
	if c.request.Header.Get("If-Match") != "" {
		status = http.StatusPreconditionFailed
	}
	return refusal(status, "someone else changed this at the same moment: read it and try again")
}

// list is one page of a collection. NextCursor is empty on the last.
type list[T any] struct {
	Items      []T    `json:"items" nullable:"false"`
	NextCursor string `json:"next_cursor"`
}

var errCursor = invalid("cursor", "it is not one that this route gave: pass next_cursor unchanged")

// firstPage cuts a page from items that are in order, and begin after the cursor.
func firstPage[T any](items []T, p page.Query, key func(T) string) *reply[list[T]] {
	first := list[T]{Items: append([]T{}, items[:min(len(items), p.Limit)]...)}
	if len(items) > p.Limit {
		first.NextCursor = page.Cursor(key(items[p.Limit-1]))
	}
	return item(first)
}

// pageOf pages through a whole collection, in the order of its unique keys.
func pageOf[T any](items []T, p page.Query, key func(T) string) (*reply[list[T]], error) {
	after, ok := p.After()
	if !ok {
		return nil, errCursor
	}
	items = slices.DeleteFunc(slices.Clone(items), func(one T) bool { return key(one) <= after })
	slices.SortFunc(items, func(a, b T) int { return strings.Compare(key(a), key(b)) })
	return firstPage(items, p, key), nil
}

func each[T, V any](items []T, view func(T) V) []V {
	views := make([]V, len(items))
	for i, one := range items {
		views[i] = view(one)
	}
	return views
}
