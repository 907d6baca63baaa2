package kv

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
)

// Sealed is an encrypted secret. The empty secret is the empty Sealed.
type Sealed []byte

// Key seals secrets. It is random text, and is kept beside the log, never in it.
type Key string

var errWrongKey = errors.New("a stored secret cannot be decrypted: raft/seal.key in data_dir is missing, or belongs to another store")

// NewKey makes a random key.
func NewKey() Key { return Key(rand.Text() + rand.Text()) }

func (k Key) derive(purpose string) []byte {
	mac := hmac.New(sha256.New, []byte(k))
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// Digest fingerprints text, in a way that only a holder of the key can repeat.
func (k Key) Digest(text string) string {
	return base64.RawURLEncoding.EncodeToString(k.derive("digest " + text)[:12])
}

func (k Key) aead() (cipher.AEAD, error) {
	block, err := aes.NewCipher(k.derive("seal"))
	if err != nil || k == "" {
		return nil, errWrongKey
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// Seal encrypts with AES-256-GCM.
func (k Key) Seal(secret string) (Sealed, error) {
	aead, err := k.aead()
	if err != nil || secret == "" {
		return nil, err
	}
	return aead.Seal(nil, nil, []byte(secret), nil), nil
}

// Unseal decrypts what Seal encrypted.
func (k Key) Unseal(sealed Sealed) (string, error) {
	aead, err := k.aead()
	if err != nil || len(sealed) == 0 {
		return "", err
	}
	secret, err := aead.Open(nil, nil, sealed, nil)
	if err != nil {
		return "", errWrongKey
	}
	return string(secret), nil
}
