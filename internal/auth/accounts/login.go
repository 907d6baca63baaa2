package accounts

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
)

// The ways in which a caller fails to prove who they are.
var (
	ErrBadLogin = errors.New("wrong username or password")
	ErrBadToken = errors.New("the token is not valid")
	// ErrExpired marks a token that was once good.
	ErrExpired = errors.New("the token has expired or was revoked: refresh it, or log in again")
)

// How long things last.
const (
	AccessLifetime = 15 * time.Minute
	idleLifetime   = 14 * 24 * time.Hour
	loginLifetime  = 90 * 24 * time.Hour
)

// login is one password entry, and the chain of refresh tokens that follows from it.
// A refresh token is id.family.secret. The family stays, so that a used token can be told from a
// made-up one, which must not be able to end a login.
type login struct {
	UserID     string    `json:"user_id"`
	Generation int       `json:"generation"`
	Family     string    `json:"family"`
	Secret     string    `json:"secret"`
	Started    time.Time `json:"started"`
	Refreshed  time.Time `json:"refreshed"`
}

// maxLogins keeps one account from filling the store; the one idle longest makes way.
const maxLogins = 500

// logins have ids that begin with their user's.
const logins = kv.Table[login]("login")

// Tokens is what a login or a refresh gives.
type Tokens struct {
	Access, Refresh string
	// Login is the id of the login, which is also that of its device.
	Login string
}

// CheckPassword takes as long, and says the same, for an account that is absent or inactive.
func CheckPassword(ctx context.Context, r kv.Reader, name, password string) (User, error) {
	user, err := users.Lookup(r, key(name))
	if err != nil {
		return User{}, err
	}
	matches, err := user.Password.matches(ctx, password)
	if err != nil {
		return User{}, err
	}
	if !matches || !user.Active {
		return User{}, ErrBadLogin
	}
	return user, nil
}

// Login starts a login for a user as CheckPassword returned them, so that a password changed
// meanwhile ends this login too.
func Login(tx *kv.Tx, user User) (Tokens, error) {
	owned, err := logins.List(tx, user.ID)
	if err != nil {
		return Tokens{}, err
	}
	if len(owned) >= maxLogins {
		Logout(tx, slices.MinFunc(owned, func(a, b kv.Item[login]) int { return a.Value.Refreshed.Compare(b.Value.Refreshed) }).Key)
	}
	family := rand.Text()
	return issue(tx, user, user.ID+rand.Text()[:12], family,
		login{UserID: user.ID, Generation: user.Generation, Family: digest(family), Started: time.Now()})
}

func issue(tx *kv.Tx, user User, id, family string, l login) (Tokens, error) {
	secret := rand.Text()
	l.Secret, l.Refreshed = digest(secret), time.Now()
	logins.Put(tx, id, l)
	access, err := sign(tx, user, id)
	return Tokens{access, id + "." + family + "." + secret, id}, err
}

// Refresh trades a refresh token for new tokens. One that was already traded ends its login: reused
// is then set, and the transaction must still commit.
func Refresh(tx *kv.Tx, token string) (user User, tokens Tokens, reused bool, err error) {
	id, l, err := loginOf(tx, token)
	if err != nil {
		return User{}, Tokens{}, false, err
	}
	if user, err = l.user(tx); err != nil {
		return User{}, Tokens{}, false, err
	}
	parts := strings.Split(token, ".")
	if !digestMatches(l.Secret, parts[2]) {
		Logout(tx, id)
		return user, Tokens{}, true, nil
	}
	tokens, err = issue(tx, user, id, parts[1], l)
	return user, tokens, false, err
}

func loginOf(r kv.Reader, refreshToken string) (string, login, error) {
	parts := strings.Split(refreshToken, ".")
	if len(parts) != 3 {
		return "", login{}, ErrBadToken
	}
	l, err := logins.Lookup(r, parts[0])
	if err == nil && !digestMatches(l.Family, parts[1]) {
		err = ErrExpired
	}
	return parts[0], l, err
}

// ByRefreshToken finds the login that a refresh token, used or not, belongs to.
func ByRefreshToken(r kv.Reader, token string) (Caller, error) {
	id, l, err := loginOf(r, token)
	if err != nil {
		return Caller{}, err
	}
	user, err := l.user(r)
	return Caller{User: user, Login: id, Device: id}, err
}

// Logout ends a login, with its access and refresh tokens.
func Logout(tx *kv.Tx, id string) {
	if l, err := logins.Get(tx, id); err == nil {
		deviceUses.Delete(tx, useKey(User{ID: l.Value.UserID}, id))
	}
	logins.Delete(tx, id)
}

func (l login) user(r kv.Reader) (User, error) {
	user, ok := ByID(r, l.UserID)
	if !ok || !user.Active || user.Generation != l.Generation || time.Since(l.Refreshed) > idleLifetime || time.Since(l.Started) > loginLifetime {
		return User{}, ErrExpired
	}
	return user, nil
}

// Prune removes the logins and API tokens that can never work again, and rotates an old signing key.
func Prune(ctx context.Context, store kv.Store) error {
	state, err := store.Read(ctx)
	if err != nil {
		return err
	}
	// Listing inside the transaction would make it start over at each login.
	allLogins, err1 := logins.List(state, "")
	allTokens, err2 := values(apiTokens.List(state, ""))
	stale, err3 := staleUses(state)
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	return store.Update(ctx, func(tx *kv.Tx) error {
		for _, l := range allLogins {
			if _, err := l.Value.user(state); err != nil {
				Logout(tx, l.Key)
			}
		}
		for _, token := range allTokens {
			if !userIDs.Has(state, token.UserID) || token.expired() {
				RevokeToken(tx, token)
			}
		}
		for _, key := range stale {
			deviceUses.Delete(tx, key)
		}
		return rotateOldKey(tx)
	})
}
