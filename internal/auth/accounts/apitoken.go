package accounts

import (
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
)

// apiTokenPrefix lets secret scanners, and Authenticate, tell an API token at a glance.
const apiTokenPrefix = "pgstow_"

const maxTokens = 100

// APIToken is a long-lived token for a script. It has its user's rights, as they are at each request.
type APIToken struct {
	ID        string     `json:"id"`
	UserID    string     `json:"user_id"`
	Name      string     `json:"name"`
	Digest    string     `json:"digest"`
	CreatedAt time.Time  `json:"created_at"`
	ExpiresAt *time.Time `json:"expires_at,omitempty"`
}

// apiTokens are keyed by the user's ID, then their own.
const apiTokens = kv.Table[APIToken]("api_token")

func (t APIToken) key() string { return t.UserID + "_" + t.ID }

func (t APIToken) expired() bool { return t.ExpiresAt != nil && time.Now().After(*t.ExpiresAt) }

// CreateToken stores a token, and returns the only copy of its text.
func CreateToken(tx *kv.Tx, user User, name string, expires *time.Time) (APIToken, string, error) {
	owned, err := APITokens(tx, user.ID)
	if len(owned) >= maxTokens {
		return APIToken{}, "", fmt.Errorf("%w: an account may have %d API tokens: revoke one first", ErrConflict, maxTokens)
	}
	secret := rand.Text()
	token := APIToken{rand.Text()[:12], user.ID, name, digest(secret), time.Now().UTC(), expires}
	apiTokens.Put(tx, token.key(), token)
	return token, apiTokenPrefix + token.key() + "_" + secret, err
}

// APITokens lists a user's tokens, or everyone's if userID is empty.
func APITokens(r kv.Reader, userID string) ([]APIToken, error) {
	return values(apiTokens.List(r, userID))
}

// RevokeToken ends a token.
func RevokeToken(tx *kv.Tx, token APIToken) { apiTokens.Delete(tx, token.key()) }

func byAPIToken(r kv.Reader, text string) (Caller, error) {
	parts := strings.Split(text, "_")
	if len(parts) != 4 {
		return Caller{}, ErrBadToken
	}
	token, err := apiTokens.Lookup(r, APIToken{UserID: parts[1], ID: parts[2]}.key())
	if err != nil {
		return Caller{}, err
	}
	if !digestMatches(token.Digest, parts[3]) {
		return Caller{}, ErrBadToken
	}
	user, ok := ByID(r, token.UserID)
	if !ok || !user.Active || token.expired() {
		return Caller{}, ErrExpired
	}
	return Caller{User: user, Device: token.ID, Expires: token.ExpiresAt}, nil
}
