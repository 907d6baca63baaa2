package api

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/retry"
)

const forgedNote = "forged_token"

// authenticate reads the store, and finds in it who the caller is and what they may do now.
// A request that lasts calls it again.
func (s *Server) authenticate(ctx context.Context, c *call) (err error) {
	if c.catalog, err = s.current(ctx); err != nil {
		return err
	}
	scheme, token, _ := strings.Cut(c.request.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return refusal(http.StatusUnauthorized, "send a token as Authorization: Bearer TOKEN; POST /api/v1/auth/login gives one")
	}
	caller, err := s.identify(ctx, c, token)
	if err != nil {
		return err
	}
	c.User, c.login, c.device, c.Rights = caller.User, caller.Login, caller.Device, c.catalog.rightsOf(caller.User)
	s.noteDevice(ctx, c, caller)
	return nil
}

func (s *Server) identify(ctx context.Context, c *call, token string) (caller accounts.Caller, err error) {
	if token = strings.TrimSpace(token); s.provider.Issued(token) {
		caller, err = s.byProviderToken(ctx, c, token)
	} else {
		caller, err = accounts.Authenticate(c.catalog.state, token)
	}
	if errors.Is(err, accounts.ErrBadToken) {
		c.note(forgedNote, "true")
	}
	return caller, err
}

// makeFirstAdmin makes the first admin as soon as there is a quorum.
func (s *Server) makeFirstAdmin(ctx context.Context) {
	var path string
	temporary := func(err error) bool {
		if !errors.Is(err, kv.ErrNoQuorum) && ctx.Err() == nil {
			s.log.Error("could not make the first admin", "error", err)
		}
		return true
	}
	err := retry.Schedule{First: 100 * time.Millisecond, Longest: 500 * time.Millisecond}.Do(ctx, temporary, func() (err error) {
		path, err = accounts.MakeFirstAdmin(ctx, s.store, s.options.AdminPassword, s.options.DataDir)
		return err
	})
	if err != nil {
		return // The server is stopping.
	}
	if path != "" {
		s.log.Info("made the first admin; change its password, then delete the file", "username", accounts.AdminName, "password_file", path)
	}
	close(s.adminMade)
}

// awaitAdmin keeps a login that comes just after the first start from counting as a wrong password.
func (s *Server) awaitAdmin(ctx context.Context) error {
	select {
	case <-s.adminMade:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(10 * time.Second):
		return unavailable("the first admin is not made yet: the cluster needs a quorum")
	}
}
