package accounts

import (
	"slices"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
)

// externalPrefix leads the username of a provider's account. No other username has a colon.
const externalPrefix = "oidc:"

// Identity is what a provider's token says.
type Identity struct {
	Issuer        string    `json:"issuer"`
	Subject       string    `json:"subject"`
	Name          string    `json:"name,omitempty"`
	Email         string    `json:"email,omitempty"`
	EmailVerified bool      `json:"email_verified,omitempty"`
	Roles         []string  `json:"roles"`
	IssuedAt      time.Time `json:"issued_at"`
	ExpiresAt     time.Time `json:"expires_at"`
	// Session is the provider's name for the sign-in, or else for the client. It may be empty.
	Session string `json:"-"`
}

// Device is the id of the device that the token was issued to.
func (id Identity) Device() string { return providerDevice + digest(id.Session)[:16] }

// Account finds the stored account of an identity, and reports whether it is up to date.
// An older token never brings back roles that a newer one took away.
func (id Identity) Account(r kv.Reader) (user User, current bool) {
	user, err := Get(r, externalPrefix+id.Subject)
	if err != nil || user.Identity.Issuer != id.Issuer {
		return User{}, false
	}
	known := user.Identity
	return user, known.IssuedAt.After(id.IssuedAt) || known.IssuedAt.Equal(id.IssuedAt) && slices.Equal(known.Roles, id.Roles)
}

// Store makes or updates the account of an identity, with roles as access spells them.
func (id Identity) Store(tx *kv.Tx, roles []string) (User, error) {
	user, current := id.Account(tx)
	if current {
		return user, nil
	}
	if user.ID == "" {
		user = NewUser(externalPrefix + id.Subject)
		// The same subject at another provider is another person.
		if other, err := Get(tx, user.Username); err == nil {
			if err := Delete(tx, other); err != nil {
				return User{}, err
			}
		}
	}
	user.Identity, user.Roles, user.Email, user.EmailVerified = &id, roles, "", false
	user.Name = id.Name
	if owner, taken := ByVerifiedEmail(tx, id.Email); validEmail(id.Email) && (!taken || owner.ID == user.ID) {
		user.Email, user.EmailVerified = id.Email, id.EmailVerified
	}
	return user, Put(tx, user)
}
