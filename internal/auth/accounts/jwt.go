package accounts

import (
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/pgstow/pgstow/internal/control/kv"
)

const (
	issuer      = "pgstow"
	keyLifetime = 30 * 24 * time.Hour
)

var algorithm = jwt.SigningMethodHS256

type signingKey struct {
	ID      string    `json:"id"`
	Secret  kv.Sealed `json:"secret"`
	Created time.Time `json:"created"`
}

// keyring has one record: the key that signs, then those whose tokens may still be about.
const keyring = kv.Table[[]signingKey]("signing_keys")

// claims carries the roles for clients to read. pgstow itself takes them from the store.
type claims struct {
	jwt.RegisteredClaims
	Roles []string `json:"roles"`
	Login string   `json:"sid"`
}

// RotateKey signs with a new key from now on. Tokens already signed last out their lifetime, unless
// revoke is set.
func RotateKey(tx *kv.Tx, revoke bool) (id string, err error) {
	keys, err := keyring.Lookup(tx, "")
	if revoke {
		keys = nil
	}
	fresh := signingKey{ID: rand.Text(), Secret: tx.Seal(rand.Text() + rand.Text()), Created: time.Now()}
	keyring.Put(tx, "", append([]signingKey{fresh}, inUse(keys)...))
	return fresh.ID, err
}

// inUse drops the keys that were replaced longer ago than a token lasts.
func inUse(keys []signingKey) []signingKey {
	last := slices.IndexFunc(keys, func(k signingKey) bool { return time.Since(k.Created) > AccessLifetime })
	if last < 0 {
		return keys
	}
	return keys[:last+1]
}

func rotateOldKey(tx *kv.Tx) error {
	keys, err := keyring.Lookup(tx, "")
	if err == nil && (len(keys) == 0 || time.Since(keys[0].Created) > keyLifetime) {
		_, err = RotateKey(tx, false)
	}
	return err
}

func sign(tx *kv.Tx, user User, login string) (string, error) {
	if err := rotateOldKey(tx); err != nil {
		return "", err
	}
	keys, err := keyring.Lookup(tx, "")
	if err != nil {
		return "", err
	}
	secret, err := tx.Unseal(keys[0].Secret)
	if err != nil {
		return "", err
	}
	now := time.Now()
	token := jwt.NewWithClaims(algorithm, claims{jwt.RegisteredClaims{
		Issuer: issuer, Subject: user.Username, ID: rand.Text(),
		IssuedAt: jwt.NewNumericDate(now), ExpiresAt: jwt.NewNumericDate(now.Add(AccessLifetime)),
	}, user.Roles, login})
	token.Header["kid"] = keys[0].ID
	return token.SignedString([]byte(secret))
}

// Caller is who a token stands for.
type Caller struct {
	User User
	// Login is empty unless the token came from a password.
	Login string
	// Device is the id of the login, the API token or the session at the provider.
	Device string
	// Expires is nil for a token that lasts until it is revoked.
	Expires *time.Time
}

// Authenticate checks an access token or an API token against the store as it is now.
func Authenticate(r kv.Reader, token string) (Caller, error) {
	if strings.HasPrefix(token, apiTokenPrefix) {
		return byAPIToken(r, token)
	}
	var said claims
	_, err := jwt.ParseWithClaims(token, &said, func(t *jwt.Token) (any, error) { return keyOf(r, t) },
		jwt.WithValidMethods([]string{algorithm.Alg()}), jwt.WithIssuer(issuer), jwt.WithExpirationRequired(), jwt.WithStrictDecoding())
	if errors.Is(err, jwt.ErrTokenExpired) {
		return Caller{}, ErrExpired
	} else if err != nil {
		return Caller{}, ErrBadToken
	}
	l, err := logins.Lookup(r, said.Login)
	if err != nil {
		return Caller{}, err
	}
	user, err := l.user(r)
	return Caller{user, said.Login, said.Login, &said.ExpiresAt.Time}, err
}

func keyOf(r kv.Reader, token *jwt.Token) ([]byte, error) {
	keys, err := keyring.Lookup(r, "")
	for _, k := range inUse(keys) {
		if token.Header["kid"] == k.ID {
			secret, err := r.Unseal(k.Secret)
			return []byte(secret), err
		}
	}
	return nil, errors.Join(err, ErrBadToken)
}
