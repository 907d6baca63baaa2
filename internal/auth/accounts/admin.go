package accounts

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/kv"
)

// AdminName is the first admin's username.
const AdminName = "admin"

const passwordFile = "admin-password"

// firstAdminMade outlives the first admin, so that a restart does not bring back one who was deleted.
const firstAdminMade = kv.Table[bool]("first_admin")

// MakeFirstAdmin makes the first admin, once in the life of a store. Without a password it makes one
// up, and returns the path of the file that holds it. It is safe to repeat after any error.
func MakeFirstAdmin(ctx context.Context, store kv.Store, password, dataDir string) (path string, err error) {
	if state, err := store.Recent(ctx); err != nil || firstAdminMade.Has(state, "") {
		return "", err
	}
	if password == "" {
		// A file left by an attempt whose outcome is unknown may hold the password that counts.
		path = filepath.Join(dataDir, passwordFile)
		left, _ := os.ReadFile(path)
		if password = strings.TrimSpace(string(left)); password == "" {
			if password, path, err = WriteAdminPassword(dataDir); err != nil {
				return "", err
			}
		}
	}
	hash, err := HashPassword(ctx, password)
	if err != nil {
		return "", err
	}
	err = store.Update(ctx, func(tx *kv.Tx) error {
		if firstAdminMade.Has(tx, "") {
			return nil
		}
		return putAdmin(tx, hash)
	})
	if err != nil || path == "" {
		return "", err
	}
	state, err := store.Read(ctx)
	if err != nil {
		return "", err
	}
	if _, err = CheckPassword(ctx, state, AdminName, password); errors.Is(err, ErrBadLogin) {
		return "", os.Remove(path) // Another node came first.
	}
	return path, err
}

// WriteAdminPassword makes up a password, and writes it where only this user can read it.
func WriteAdminPassword(dataDir string) (password, path string, err error) {
	password, path = rand.Text(), filepath.Join(dataDir, passwordFile)
	if err = os.Remove(path); err == nil || errors.Is(err, fs.ErrNotExist) {
		err = os.WriteFile(path, []byte(password+"\n"), 0o600)
	}
	if err != nil {
		return "", "", fmt.Errorf("write the admin's password: %w", err)
	}
	return password, path, nil
}

// ResetAdmin makes admin an active admin with this password, whatever became of the account, and
// ends its logins.
func ResetAdmin(ctx context.Context, store kv.Store, password string) error {
	hash, err := HashPassword(ctx, password)
	if err != nil {
		return err
	}
	return store.Update(ctx, func(tx *kv.Tx) error { return putAdmin(tx, hash) })
}

func putAdmin(tx *kv.Tx, hash *Hash) error {
	user, err := Get(tx, AdminName)
	if errors.Is(err, kv.ErrNotFound) {
		user = NewUser(AdminName)
	} else if err != nil {
		return err
	}
	if !slices.Contains(user.Roles, access.Admin) {
		user.Roles = append(user.Roles, access.Admin)
	}
	user.Active = true
	user.SetPassword(hash)
	firstAdminMade.Put(tx, "", true)
	return Put(tx, user)
}
