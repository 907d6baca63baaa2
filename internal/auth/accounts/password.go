package accounts

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"time"

	"golang.org/x/crypto/argon2"
	"golang.org/x/sync/semaphore"
)

// ErrBusy means that too many passwords are waiting to be hashed.
var ErrBusy = errors.New("too many passwords are being checked at once: try again in a moment")

// hashing bounds the memory and the cores that strangers can keep busy.
var hashing = semaphore.NewWeighted(2)

const hashingWait = 10 * time.Second

// Hash is an Argon2id hash with its parameters, so that later releases can raise them.
type Hash struct {
	Passes    uint32 `json:"passes"`
	MemoryKiB uint32 `json:"memory_kib"`
	Salt      string `json:"salt"`
	Key       []byte `json:"key"`
}

// blankHash matches no password, and takes as long to say so as a real one.
func blankHash() Hash { return Hash{Passes: 2, MemoryKiB: 19 << 10, Salt: rand.Text()} }

// HashPassword hashes a new password.
func HashPassword(ctx context.Context, password string) (*Hash, error) {
	hash := blankHash()
	key, err := hash.derive(ctx, password)
	hash.Key = key
	return &hash, err
}

func (h *Hash) matches(ctx context.Context, password string) (bool, error) {
	if h == nil {
		h = new(blankHash())
	}
	key, err := h.derive(ctx, password)
	return err == nil && subtle.ConstantTimeCompare(key, h.Key) == 1, err
}

func (h *Hash) derive(ctx context.Context, password string) ([]byte, error) {
	waiting, cancel := context.WithTimeoutCause(ctx, hashingWait, ErrBusy)
	defer cancel()
	if hashing.Acquire(waiting, 1) != nil {
		return nil, context.Cause(waiting)
	}
	defer hashing.Release(1)
	return argon2.IDKey([]byte(password), []byte(h.Salt), h.Passes, h.MemoryKiB, 1, 32), nil
}

// digest is how a random secret is stored; it is too long to guess, so it needs no slow hash.
func digest(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}

func digestMatches(stored, secret string) bool {
	return subtle.ConstantTimeCompare([]byte(stored), []byte(digest(secret))) == 1
}
