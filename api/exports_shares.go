package api

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/history/exports"
	"github.com/pgstow/pgstow/internal/pg"
)

var (
	errNoExport = notFound(exports.ErrNotFound.Error())
	errNoShare  = notFound("the export is not shared with that email")
)

// mayDownload decides on the rights of this moment. A share lends the owner's, but never lifts the
// user's own block rules.
func (c *catalog) mayDownload(user accounts.User, e exports.Export) bool {
	rights := c.rightsOf(user)
	if rights.Admin() {
		return true
	}
	owner, _ := accounts.ByID(c.state, e.OwnerID) // One who is gone is inactive, and has no rights.
	lent := c.rightsOf(owner)
	if !lent.Can(access.Read, e.Table) || !e.Within(lent.Rows(e.Table)) {
		return false
	}
	shared := user.Active && !e.Private && slices.Contains(e.SharedWith, user.ID)
	return user.ID == e.OwnerID || shared && e.Within(access.Rows{Block: rights.Rows(e.Table).Block})
}

func (c *call) knowsOf(e exports.Export) bool {
	return e.OwnerID == c.User.ID || c.catalog.mayDownload(c.User, e)
}

// export finds an export that the caller may know of, and the database that keeps it.
func (s *Server) export(ctx context.Context, c *call, id string) (exports.Export, pg.Querier, error) {
	home, err := s.archives.Home(ctx)
	if err != nil {
		return exports.Export{}, nil, err
	}
	e, err := exports.Get(ctx, home.Write, id)
	switch {
	case errors.Is(err, exports.ErrNotFound):
		err = errNoExport
	case err == nil && !c.knowsOf(e):
		err = hidden(c, errNoExport)
	}
	return e, home.Write, err
}

func (s *Server) ownExport(ctx context.Context, c *call, id string) (exports.Export, pg.Querier, error) {
	e, db, err := s.export(ctx, c, id)
	if err == nil && e.OwnerID != c.User.ID {
		err = denied("only an export's owner may share, change or delete it")
	}
	return e, db, err
}

func (s *Server) shares(ctx context.Context, c *call, id string) ([]exports.Share, error) {
	e, db, err := s.export(ctx, c, id)
	if err != nil {
		return nil, err
	}
	if e.OwnerID != c.User.ID && !c.Rights.Admin() {
		return nil, denied("only an export's owner may see whom it is shared with")
	}
	return exports.Shares(ctx, db, e.ID)
}

type sharesQuery struct {
	ID string `path:"id" maxLength:"100"`
	page.Query
}

func (s *Server) listShares(ctx context.Context, c *call, in *sharesQuery) (*reply[list[exports.Share]], error) {
	shares, err := s.shares(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	return pageOf(shares, in.Query, func(share exports.Share) string { return share.Email })
}

type sharePath struct {
	ID    string `path:"id" maxLength:"100"`
	Email string `path:"email" maxLength:"254"`
}

func (s *Server) getShare(ctx context.Context, c *call, in *sharePath) (*reply[exports.Share], error) {
	shares, err := s.shares(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	for _, share := range shares {
		if strings.EqualFold(share.Email, in.Email) {
			return item(share), nil
		}
	}
	return nil, errNoShare
}

type shareRequest struct {
	ID   string `path:"id" maxLength:"100"`
	Body struct {
		Email string `json:"email" maxLength:"254" doc:"The verified email of an account"`
	}
}

func (s *Server) createShare(ctx context.Context, c *call, in *shareRequest) (*created[exports.Share], error) {
	share, err := s.putShare(ctx, c, &sharePath{in.ID, in.Body.Email})
	if err != nil {
		return nil, err
	}
	return createdAt("/exports/"+in.ID+"/shares/"+url.PathEscape(share.Body.Email), share.Body), nil
}

func (s *Server) putShare(ctx context.Context, c *call, in *sharePath) (*reply[exports.Share], error) {
	e, db, err := s.ownExport(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	c.note("email", in.Email)
	user, found := accounts.ByVerifiedEmail(c.catalog.state, in.Email)
	switch {
	case e.Private:
		return nil, conflict(exports.ErrPrivate.Error())
	case !c.catalog.mayDownload(c.User, e):
		return nil, errOutgrown
	case !found:
		return nil, invalid("email", "no account has this as its verified email: an admin or the identity provider verifies one")
	}
	share, err := exports.AddShare(ctx, db, e.ID, user.ID, in.Email)
	if errors.Is(err, exports.ErrPrivate) {
		return nil, conflict(err.Error())
	}
	return item(share), err
}

func (s *Server) deleteShare(ctx context.Context, c *call, in *sharePath) (*nothing, error) {
	e, db, err := s.ownExport(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	removed, err := exports.RemoveShare(ctx, db, e.ID, in.Email)
	if err == nil && !removed {
		err = errNoShare
	}
	return nil, err
}

type accessQuery struct {
	ID    string `path:"id" maxLength:"100"`
	Email string `query:"email" required:"true" maxLength:"254"`
}

type accessView struct {
	Email     string `json:"email"`
	HasAccess bool   `json:"has_access"`
}

func (s *Server) exportAccess(ctx context.Context, c *call, in *accessQuery) (*reply[accessView], error) {
	e, _, err := s.export(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	user, found := accounts.ByVerifiedEmail(c.catalog.state, in.Email)
	if !found && strings.EqualFold(in.Email, c.User.Email) {
		user = c.User
	}
	if user.ID != c.User.ID && e.OwnerID != c.User.ID && !c.Rights.Admin() {
		return nil, denied("only an export's owner may ask about others")
	}
	return item(accessView{in.Email, c.catalog.mayDownload(user, e)}), nil
}
