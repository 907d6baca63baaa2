package provider

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/auth/provider/providertest"
	"github.com/pgstow/pgstow/internal/control/config"
)

// inProcess answers without a socket, so that the test's clock can be a fake one.
type inProcess struct{ http.Handler }

func (p inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	p.ServeHTTP(recorder, r)
	return recorder.Result(), nil
}

func TestKeysAreWithdrawnAndOutlastAShortOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		theirs := &providertest.Provider{Issuer: "https://id.example"}
		theirs.Rotate()
		p := New(config.OIDC{Issuer: theirs.Issuer, Audience: "pgstow"})
		p.client.Transport = inProcess{theirs}
		expect := func(when, token string, want error) {
			t.Helper()
			if _, err := p.Verify(t.Context(), token); !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", when, err, want)
			}
		}
		old := theirs.Token(nil)
		expect("at first", old, nil)
		theirs.Rotate()
		time.Sleep(keysFresh + time.Second)
		expect("once its key is withdrawn", old, accounts.ErrBadToken)

		theirs.Rotate()
		current := theirs.Token(nil)
		time.Sleep(time.Millisecond)
		expect("with a key that is just published", current, nil)

		theirs.SetDown(true)
		time.Sleep(keysFresh + time.Second)
		expect("early in an outage", current, nil)
		expect("with an unknown key in an outage", old, ErrUnavailable)
		time.Sleep(keysUsable)
		expect("late in an outage", current, ErrUnavailable)
		theirs.SetDown(false)
		time.Sleep(failureGap + time.Second)
		expect("after the outage", current, nil)
	})
}

func TestAClaimsPathMayHaveDotsInItsNames(t *testing.T) {
	var all claims
	if err := json.Unmarshal([]byte(`{"https://app.example/roles": "url", "a": {"b": {"c": "nested"}}, "a.b": {"other": 1},
		"resource_access": {"pgstow.example.com": {"roles": "client"}}, "https://app.example/claims": {"roles": "both"}}`), &all); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		"https://app.example/roles": "url", "a.b.c": "nested", "resource_access.pgstow.example.com.roles": "client",
		"https://app.example/claims.roles": "both", "a.b": "", "a.b.c.d": "", ".": "", "": "",
	} {
		if got := claim[string](all, path); got != want {
			t.Errorf("%q gives %q, want %q", path, got, want)
		}
	}
}
