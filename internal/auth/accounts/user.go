// Package accounts is the store's record of users, roles, logins and tokens. Like registry, its
// functions read a kv.State or work inside a kv.Tx.
package accounts

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/mail"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// ErrConflict marks a change that the other accounts forbid.
var ErrConflict = errors.New("conflict")

// User is an account.
type User struct {
	// ID is never reused, so a later account of the same name inherits nothing.
	ID       string `json:"id"`
	Username string `json:"username"`
	// Name is how the person is called.
	Name  string `json:"name,omitempty"`
	Email string `json:"email,omitempty"`
	// EmailVerified is set by an admin or by the identity provider, never by the user.
	EmailVerified bool      `json:"email_verified,omitempty"`
	Roles         []string  `json:"roles"`
	Active        bool      `json:"active"`
	CreatedAt     time.Time `json:"created_at"`
	// Password is nil for an account of the identity provider.
	Password *Hash `json:"password,omitempty"`
	// Generation grows to end all of the account's logins at once.
	Generation int `json:"generation,omitempty"`
	// Identity is what the identity provider last said of the account.
	Identity *Identity `json:"identity,omitempty"`
}

const (
	users          = kv.Table[User]("user")
	userIDs        = kv.Table[string]("user_id")
	verifiedEmails = kv.Table[string]("user_email")
)

var username = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.@+-]{0,62}$`)

// NewUser makes an active account with no roles. It is not yet stored.
func NewUser(name string) User {
	return User{ID: rand.Text(), Username: name, Roles: []string{}, Active: true, CreatedAt: time.Now().UTC()}
}

// key ignores letter case, so that Admin cannot pass for admin. A provider's subjects are exact.
func key(name string) string {
	if strings.HasPrefix(name, externalPrefix) {
		return name
	}
	return strings.ToLower(name)
}

// Get reads an account by name, or fails with kv.ErrNotFound.
func Get(r kv.Reader, name string) (User, error) {
	item, err := users.Get(r, key(name))
	return item.Value, err
}

// ByID finds an account by its ID.
func ByID(r kv.Reader, id string) (User, bool) { return indexed(r, userIDs, id) }

// ByVerifiedEmail finds the one account that is known to own an email address.
func ByVerifiedEmail(r kv.Reader, email string) (User, bool) {
	return indexed(r, verifiedEmails, strings.ToLower(email))
}

func indexed(r kv.Reader, index kv.Table[string], value string) (User, bool) {
	name, err := index.Get(r, value)
	if err != nil {
		return User{}, false
	}
	user, err := Get(r, name.Value)
	return user, err == nil
}

// Users lists every account.
func Users(r kv.Reader) ([]User, error) { return values(users.List(r, "")) }

func values[T any](items []kv.Item[T], err error) ([]T, error) {
	all := make([]T, len(items))
	for i, item := range items {
		all[i] = item.Value
	}
	return all, err
}

// Create stores a new account that logs in with a password.
func Create(tx *kv.Tx, user User) error {
	if !username.MatchString(user.Username) {
		return &model.KeyError{Key: "username", Err: errors.New("use up to 63 letters, digits and _ . @ + -, a letter or digit first")}
	}
	// The last two stand for pgstow itself among those who requested an execution.
	if users.Has(tx, key(user.Username)) || slices.Contains([]string{AdminName, "scheduler", "cli"}, key(user.Username)) {
		return fmt.Errorf("%w: the username %s is taken", ErrConflict, user.Username)
	}
	return Put(tx, user)
}

// Put stores an account, unless that would leave no admin, or give one email two owners.
func Put(tx *kv.Tx, user User) error {
	old, err := users.Lookup(tx, key(user.Username))
	if err != nil {
		return err
	}
	if err := checkEmail(tx, old, user); err != nil {
		return err
	}
	if old.EmailVerified {
		verifiedEmails.Delete(tx, strings.ToLower(old.Email))
	}
	if user.EmailVerified = user.EmailVerified && user.Email != ""; user.EmailVerified {
		verifiedEmails.Put(tx, strings.ToLower(user.Email), user.Username)
	}
	if old.Active && !user.Active {
		user.Generation++
	}
	users.Put(tx, key(user.Username), user)
	userIDs.Put(tx, user.ID, user.Username)
	if old.localAdmin() && !user.localAdmin() {
		return keepAnAdmin(tx)
	}
	return nil
}

// checkEmail lets several accounts give the same unverified email, so that a false one cannot keep the true owner out,
// and signup cannot tell whether an email has an account.
func checkEmail(r kv.Reader, old, user User) error {
	if user.Email == "" || user.Email == old.Email && user.EmailVerified == old.EmailVerified {
		return nil
	}
	if !validEmail(user.Email) {
		return &model.KeyError{Key: "email", Err: errors.New("write a bare address, such as ana@example.com")}
	}
	if owner, ok := ByVerifiedEmail(r, user.Email); ok && owner.ID != user.ID && user.EmailVerified {
		return fmt.Errorf("%w: that email belongs to another account", ErrConflict)
	}
	return nil
}

func validEmail(email string) bool {
	address, err := mail.ParseAddress(email)
	return err == nil && address.Address == email
}

// SetPassword replaces the password, which ends every login.
func (u *User) SetPassword(hash *Hash) {
	u.Password = hash
	u.Generation++
}

// Delete removes an account. Its logins and tokens stop working at once, and Prune collects them.
func Delete(tx *kv.Tx, user User) error {
	if user.EmailVerified {
		verifiedEmails.Delete(tx, strings.ToLower(user.Email))
	}
	users.Delete(tx, key(user.Username))
	userIDs.Delete(tx, user.ID)
	if user.localAdmin() {
		return keepAnAdmin(tx)
	}
	return nil
}

func (u User) localAdmin() bool {
	return u.Active && u.Password != nil && slices.Contains(u.Roles, access.Admin)
}

func keepAnAdmin(r kv.Reader) error {
	all, err := Users(r)
	if err == nil && !slices.ContainsFunc(all, User.localAdmin) {
		return fmt.Errorf("%w: this is the last active admin with a password: make another first", ErrConflict)
	}
	return err
}
