package accounts

import (
	"errors"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/raftstore"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestTokensExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tx, ana := kv.Empty().WithKey(kv.NewKey()).Begin(), NewUser("ana")
		if err := Create(tx, ana); err != nil {
			t.Fatal(err)
		}
		expect := func(token string, want error) {
			t.Helper()
			if _, err := Authenticate(tx, token); !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		}
		tokens := must(Login(tx, ana))
		_, script, _ := CreateToken(tx, ana, "script", new(time.Now().Add(time.Hour)))
		time.Sleep(AccessLifetime - time.Second)
		must(RotateKey(tx, false))
		expect(tokens.Access, nil)
		time.Sleep(2 * time.Second)
		expect(tokens.Access, ErrExpired)
		expect(script, nil)
		time.Sleep(time.Hour)
		expect(script, ErrExpired)
		expect(tokens.Access, ErrBadToken) // Its key has been retired.

		key, start := must(keyring.Lookup(tx, ""))[0].ID, time.Now()
		var err error
		for err == nil {
			time.Sleep(idleLifetime / 2)
			_, tokens, _, err = Refresh(tx, tokens.Refresh)
		}
		if lasted := time.Since(start); !errors.Is(err, ErrExpired) || lasted < loginLifetime-time.Hour || lasted > loginLifetime+idleLifetime {
			t.Errorf("a login that was kept fresh lasted %v, then gave %v", lasted, err)
		}
		if must(keyring.Lookup(tx, ""))[0].ID == key {
			t.Error("the signing key did not rotate by itself")
		}
	})
}

func TestTheFirstAdminIsMadeOnce(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	store := must(raftstore.Open(raftstore.Options{Dir: dir}))
	defer store.Close()
	path := must(MakeFirstAdmin(ctx, store, "", dir))
	if mode := must(os.Stat(path)).Mode().Perm(); mode != 0o600 {
		t.Errorf("the password's file has mode %v", mode)
	}
	must(MakeFirstAdmin(ctx, store, "set for a later start", dir))
	admin := must(CheckPassword(ctx, store.Local(), AdminName, strings.TrimSpace(string(must(os.ReadFile(path))))))

	var kept Tokens
	err := store.Update(ctx, func(tx *kv.Tx) error {
		kept = must(Login(tx, admin))
		must(Login(tx, NewUser("deleted")))
		return nil
	})
	if err = errors.Join(err, Prune(ctx, store)); err != nil || len(must(logins.List(store.Local(), ""))) != 1 {
		t.Errorf("pruning gave %v, or left a dead login", err)
	}
	must(Authenticate(store.Local(), kept.Access))
}
