package accounts

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/control/kv"
)

// The kinds of device.
const (
	DeviceLogin    = "login"
	DeviceToken    = "token"
	DeviceProvider = "provider"
)

const (
	// providerDevice leads the id of a session at the identity provider.
	providerDevice = "oidc-"
	// A device's use is written at most every seenEvery, or every movedEvery if its address or client has changed.
	seenEvery    = 10 * time.Minute
	movedEvery   = 10 * time.Second
	maxUserAgent = 300
)

// Device is one way into an account: a login, an API token, or a session at the identity provider.
type Device struct {
	ID   string `json:"id"`
	Kind string `json:"kind" enum:"login,token,provider"`
	Name string `json:"name" doc:"An API token's name"`
	Client
	CreatedAt  time.Time  `json:"created_at"`
	LastSeenAt *time.Time `json:"last_seen_at" doc:"Up to 10 minutes behind; null if it has not been used"`
}

// Client is where a request came from.
type Client struct {
	Address   string `json:"address"`
	UserAgent string `json:"user_agent" doc:"As the client gave it"`
}

// NewClient bounds what a request says of itself.
func NewClient(address, userAgent string) Client {
	return Client{address, strings.ToValidUTF8(userAgent[:min(len(userAgent), maxUserAgent)], "")}
}

type deviceUse struct {
	Client
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
	// Ended refuses the provider's tokens that were issued until then.
	Ended time.Time `json:"ended,omitzero"`
}

// deviceUses are keyed by the user's ID, a slash, and the device's id.
const deviceUses = kv.Table[deviceUse]("device")

func useKey(user User, device string) string { return user.ID + "/" + device }

// ShouldNoteUse reports whether the record of a device's last use is out of date.
func ShouldNoteUse(r kv.Reader, caller Caller, from Client) bool {
	use, err := deviceUses.Lookup(r, useKey(caller.User, caller.Device))
	age := time.Since(use.Last)
	return err == nil && (age > seenEvery || use.Client != from && age > movedEvery || use.Last.Before(use.Ended))
}

// NoteUse records that a device was used now.
func NoteUse(tx *kv.Tx, user User, device string, from Client) error {
	use, err := deviceUses.Lookup(tx, useKey(user, device))
	now := time.Now().UTC()
	deviceUses.Put(tx, useKey(user, device), deviceUse{from, cmp.Or(use.First, now), now, use.Ended})
	return err
}

// Devices lists the devices that can still reach an account.
func Devices(r kv.Reader, user User) ([]Device, error) {
	ownLogins, err1 := logins.List(r, user.ID)
	tokens, err2 := APITokens(r, user.ID)
	sessions, err3 := deviceUses.List(r, useKey(user, providerDevice))
	if err := cmp.Or(err1, err2, err3); err != nil {
		return nil, fmt.Errorf("list the devices of %s: %w", user.Username, err)
	}
	var devices []Device
	for _, l := range ownLogins {
		if _, err := l.Value.user(r); err == nil {
			devices = append(devices, Device{ID: l.Key, Kind: DeviceLogin, CreatedAt: l.Value.Started.UTC()})
		}
	}
	for _, token := range slices.DeleteFunc(tokens, APIToken.expired) {
		devices = append(devices, Device{ID: token.ID, Kind: DeviceToken, Name: token.Name, CreatedAt: token.CreatedAt})
	}
	for _, s := range sessions {
		if s.Value.Last.After(s.Value.Ended) {
			devices = append(devices, Device{ID: strings.TrimPrefix(s.Key, useKey(user, "")), Kind: DeviceProvider, CreatedAt: s.Value.First})
		}
	}
	for i, d := range devices {
		if use, err := deviceUses.Get(r, useKey(user, d.ID)); err == nil {
			devices[i].Client, devices[i].LastSeenAt = use.Value.Client, &use.Value.Last
		}
	}
	return devices, nil
}

// EndDevice ends a login, revokes an API token, or refuses the tokens that the provider has so far issued to a session.
func EndDevice(tx *kv.Tx, user User, device string) error {
	key := useKey(user, device)
	if strings.HasPrefix(device, providerDevice) {
		use, err := deviceUses.Lookup(tx, key)
		use.Ended = time.Now().UTC()
		deviceUses.Put(tx, key, use)
		return err
	}
	if strings.HasPrefix(device, user.ID) {
		Logout(tx, device)
	}
	RevokeToken(tx, APIToken{UserID: user.ID, ID: device})
	deviceUses.Delete(tx, key)
	return nil
}

// CheckSession fails if a provider's session was ended after a token was issued to it.
func CheckSession(r kv.Reader, user User, device string, issued time.Time) error {
	use, err := deviceUses.Lookup(r, useKey(user, device))
	if err == nil && !use.Ended.IsZero() && !issued.After(use.Ended) {
		return ErrExpired
	}
	return err
}

// staleUses lists the records of devices that are gone. A provider's session is forgotten once it has been idle
// as long as a login may be, or if it was ended, as long as a login may last.
func staleUses(state *kv.State) (keys []string, err error) {
	all, err := deviceUses.List(state, "")
	for _, use := range all {
		userID, device, _ := strings.Cut(use.Key, "/")
		alive := logins.Has(state, device) || apiTokens.Has(state, APIToken{UserID: userID, ID: device}.key())
		if strings.HasPrefix(device, providerDevice) {
			alive = time.Since(use.Value.Last) < idleLifetime || time.Since(use.Value.Ended) < loginLifetime
		}
		if !alive || !userIDs.Has(state, userID) {
			keys = append(keys, use.Key)
		}
	}
	return keys, err
}
