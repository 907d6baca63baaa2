package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
)

const (
	maxKeyBytes = 255
	// maxReceipts keeps one account from filling the store.
	maxReceipts = 1000
	replayFor   = 24 * time.Hour
)

// receipt is a POST that carried an Idempotency-Key. It is in the store, since the retry may reach
// another node. Status is zero while the request runs.
type receipt struct {
	Request  string    `json:"request"`
	Expires  time.Time `json:"expires"`
	Status   int       `json:"status,omitempty"`
	Location string    `json:"location,omitempty"`
	ETag     string    `json:"etag,omitempty"`
	// Body is sealed, since it may hold a token.
	Body kv.Sealed `json:"body,omitempty"`
}

const receipts = kv.Table[receipt]("receipt")

// runOnce runs a request at most once for its key, and gives a retry the first reply. Only a success
// is kept, so a refused request may be corrected and sent again.
func (s *Server) runOnce(c *call, key string, next http.HandlerFunc) {
	if len(key) > maxKeyBytes {
		s.explain(c, invalid("Idempotency-Key", "it is longer than 255 bytes")).write(c.writer)
		return
	}
	secret := c.catalog.state.Key()
	request := secret.Digest(fmt.Sprintf("%q %q", c.request.URL.RequestURI(), c.body))
	owner := cmp.Or(c.User.ID, request) + "/" // A stranger is known only by their request.
	id := owner + secret.Digest(key)
	earlier, err := s.reserveKey(c, owner, id, request)
	if err != nil {
		s.explain(c, err).write(c.writer)
		return
	}
	if earlier.Status != 0 {
		if err := replay(c, earlier); err != nil {
			s.explain(c, err).write(c.writer)
		}
		return
	}
	var sent []byte
	c.writer.copy = &sent
	defer func() { s.keepReply(c, id, request, sent) }()
	next(c.writer, c.request)
}

// reserveKey marks a key as running, or returns the receipt of the request that used it before.
func (s *Server) reserveKey(c *call, owner, id, request string) (earlier receipt, err error) {
	kept, err := receipts.List(c.catalog.state, owner)
	if err != nil {
		return earlier, err
	}
	slices.SortFunc(kept, func(a, b kv.Item[receipt]) int { return cmp.Compare(b.Version, a.Version) })
	err = s.store.Update(c.request.Context(), func(tx *kv.Tx) (err error) {
		earlier, err = receipts.Lookup(tx, id)
		switch {
		case time.Now().After(earlier.Expires):
			earlier = receipt{}
			for _, old := range kept[min(len(kept), maxReceipts-1):] {
				receipts.Delete(tx, old.Key)
			}
			receipts.Put(tx, id, receipt{Request: request, Expires: time.Now().Add(2 * requestTimeout)})
		case earlier.Request != request:
			return invalid("Idempotency-Key", "it was already used for a different request")
		case earlier.Status == 0:
			return refusal(http.StatusConflict, "a request with this Idempotency-Key is still running").retryAfter(time.Second)
		}
		return err
	})
	return earlier, err
}

func replay(c *call, earlier receipt) error {
	text, err := c.catalog.state.Unseal(earlier.Body)
	if err != nil {
		return err
	}
	c.note("replayed", "true")
	for name, value := range map[string]string{
		"Idempotent-Replayed": "true", "Content-Type": "application/json", "Location": earlier.Location, "ETag": earlier.ETag,
	} {
		if value != "" {
			c.writer.Header().Set(name, value)
		}
	}
	c.writer.WriteHeader(earlier.Status)
	_, _ = c.writer.Write([]byte(text)) // A caller who has gone will ask again.
	return nil
}

func (s *Server) keepReply(c *call, id, request string, sent []byte) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.request.Context()), 10*time.Second)
	defer cancel()
	status, header := c.writer.status, c.writer.Header()
	lasts := replayFor
	if c.User.ID == "" {
		lasts = time.Minute // A longer replay would let a stolen refresh token go unnoticed.
	}
	err := s.store.Update(ctx, func(tx *kv.Tx) error {
		if status/100 == 2 {
			receipts.Put(tx, id, receipt{request, time.Now().Add(lasts), status, header.Get("Location"), header.Get("ETag"), tx.Seal(string(sent))})
		} else {
			receipts.Delete(tx, id)
		}
		return nil
	})
	if err != nil {
		s.log.Warn("could not keep the reply for an Idempotency-Key", "request_id", c.id, "error", err)
	}
}

// prune removes from the store what has expired.
func (s *Server) prune(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case <-s.adminMade:
	}
	return errors.Join(accounts.Prune(ctx, s.store), s.store.Update(ctx, func(tx *kv.Tx) error {
		all, err := receipts.List(tx, "")
		for _, one := range all {
			if time.Now().After(one.Value.Expires) {
				receipts.Delete(tx, one.Key)
			}
		}
		return err
	}))
}
