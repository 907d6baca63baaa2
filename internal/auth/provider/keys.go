package provider

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"golang.org/x/oauth2"

	"github.com/pgstow/pgstow/internal/core/retry"
)

// go-oidc's own key set keeps a key for as long as tokens match it, so a withdrawn key would work for ever.
const (
	// Keys are fetched again after keysFresh. While that fails they serve until keysUsable.
	keysFresh  = 30 * time.Second
	keysUsable = 5 * time.Minute
	// fetchGap keeps forged tokens from flooding the provider; failureGap, an outage from slowing every request.
	fetchGap    = 250 * time.Millisecond
	failureGap  = 2 * time.Second
	maxKeyBytes = 1 << 20
)

// fetched is what the provider last published, and the outcome of the last attempt to read it.
type fetched struct {
	endpoint oauth2.Endpoint
	keys     []crypto.PublicKey
	// at is when the fetch that gave keys began, and tried when the last attempt ended.
	at, tried time.Time
	err       error
}

// keys gives keys fetched since fresh, or while the provider is down, since usable.
func (p *Provider) keys(ctx context.Context, fresh, usable time.Time) ([]crypto.PublicKey, error) {
	last := p.last.Load()
	if !last.at.Before(fresh) {
		return last.keys, nil
	}
	if !p.fetching.TryAcquire(1) {
		if !last.at.Before(usable) {
			return last.keys, nil // Another request is fetching.
		}
		if err := p.fetching.Acquire(ctx, 1); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
	}
	defer p.fetching.Release(1)
	if last = p.last.Load(); last.at.Before(fresh) && (last.err == nil || time.Since(last.tried) > failureGap) {
		last = p.refetch(context.WithoutCancel(ctx), *last)
		p.last.Store(last)
	}
	if last.at.Before(usable) {
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, last.err)
	}
	return last.keys, nil
}

func (p *Provider) refetch(ctx context.Context, last fetched) *fetched {
	_ = retry.Sleep(ctx, fetchGap-time.Since(last.tried)) // ctx has no end.
	next, err := p.fetch(ctx)
	if err != nil {
		next = last
	}
	next.tried, next.err = time.Now(), err
	return &next
}

// fetch reads the discovery document each time, since the keys may move.
func (p *Provider) fetch(ctx context.Context) (fetched, error) {
	next := fetched{at: time.Now()}
	found, err := oidc.NewProvider(oidc.ClientContext(ctx, p.client), p.config.Issuer)
	if err != nil {
		return next, fmt.Errorf("read its discovery document: %.300w", err)
	}
	var document struct {
		KeysURL string `json:"jwks_uri"`
	}
	if err := found.Claims(&document); err != nil {
		return next, fmt.Errorf("read its discovery document: %w", err)
	}
	next.endpoint = found.Endpoint()
	if next.keys, err = p.fetchKeys(ctx, document.KeysURL); err != nil {
		return next, fmt.Errorf("read its keys: %w", err)
	}
	return next, nil
}

func (p *Provider) fetchKeys(ctx context.Context, url string) ([]crypto.PublicKey, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Cache-Control", "no-cache")
	response, err := p.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, errors.New("it answered " + response.Status)
	}
	var set struct{ Keys []json.RawMessage }
	if err := json.NewDecoder(io.LimitReader(response.Body, maxKeyBytes)).Decode(&set); err != nil {
		return nil, err
	}
	var keys []crypto.PublicKey
	for _, raw := range set.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(raw) != nil || key.Use == "enc" {
			continue // A key of another kind must not spoil the rest.
		}
		switch key.Key.(type) {
		case *rsa.PublicKey, *ecdsa.PublicKey:
			keys = append(keys, key.Key)
		}
	}
	return keys, nil
}
