package api

import (
	"fmt"
	"hash/crc32"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/go-chi/httprate"
	"golang.org/x/sync/semaphore"

	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/alerts"
	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
)

// The kinds of alert that the API raises.
const (
	alertFailedLogins = "failed_logins"
	alertDenials      = "denials"
	alertTokenReuse   = "token_reuse"
	alertLocked       = "account_locked"
	alertRowRule      = "row_rule"
)

const (
	signupsAnHour = 100
	streamsAUser  = 32
	// sprayFactor is how many accounts' worth of wrong passwords lock an address out of all of them.
	sprayFactor = 10
)

// limits slows callers who ask too much, and locks out those who keep failing. A lock never falls
// on an account for what a stranger did: it falls on the stranger's address.
type limits struct {
	alerts                    *alerts.Hub
	users, addresses, signups *httprate.RateLimiter
	logins, sprays, denials   *accounts.Lockout
	// audienceLogs lets each wrong audience into the log once a minute.
	audienceLogs *accounts.Lockout
	// familiar holds the pairs of account and address that have logged in, which a spray does not lock.
	familiar sync.Map
	turns    [64]sync.Mutex

	mu sync.Mutex
	// streams has an entry for each account that has opened one.
	streams map[string]*semaphore.Weighted
}

func newLimits(c config.RateLimit, hub *alerts.Hub) *limits {
	period := c.Lockout.Value()
	quiet := httprate.WithResponseHeaders(httprate.ResponseHeaders{}) // X-RateLimit-* tell of the account.
	return &limits{
		alerts:       hub,
		streams:      map[string]*semaphore.Weighted{},
		users:        httprate.NewRateLimiter(c.PerUser, time.Minute),
		addresses:    httprate.NewRateLimiter(c.PerAddress, time.Minute, quiet),
		signups:      httprate.NewRateLimiter(signupsAnHour, time.Hour, quiet),
		logins:       accounts.NewLockout(c.FailedLogins, period),
		sprays:       accounts.NewLockout(c.FailedLogins*sprayFactor, period),
		audienceLogs: accounts.NewLockout(1, time.Minute),
		denials:      accounts.NewLockout(c.Denials, period),
	}
}

func tooMany(detail string, wait time.Duration) error {
	return refusal(http.StatusTooManyRequests, detail).retryAfter(wait)
}

// admit counts a request. Strangers at an address are counted apart from the users there.
func (l *limits) admit(c *call) error {
	known := c.User.ID != ""
	if wait := l.denials.Locked(c.blamed()); wait > 0 {
		return tooMany("too many of your requests were denied, so you are locked out for a while", wait)
	}
	if known && l.users.OnLimit(c.writer, c.request, c.User.ID) {
		return tooMany("this account has made too many requests: slow down, or raise rate_limit.per_user", time.Minute)
	}
	if l.addresses.OnLimit(c.writer, c.request, fmt.Sprint(c.network(), " ", known)) {
		return tooMany("this address has made too many requests: slow down, or raise rate_limit.per_address", time.Minute)
	}
	return nil
}

// blamed is whom a denial counts against: an account, an address that sends forged tokens, or nobody.
func (c *call) blamed() string {
	switch {
	case c.User.ID != "":
		return "user " + c.User.Username
	case c.detail[forgedNote] != "":
		return "address " + c.network()
	}
	return ""
}

func (l *limits) denied(c *call) {
	if who := c.blamed(); who != "" && l.denials.Fail(who) {
		l.raise(alertDenials, who, fmt.Sprintf("%s is locked out for a while after repeated denials; the audit log lists them", who))
	}
}

// tryPassword runs check unless the address is locked out of the account. Attempts on one pair take
// turns, so that guesses sent in parallel gain nothing.
func (l *limits) tryPassword(c *call, username string, check func() (wrong bool, err error)) error {
	address := c.network()
	pair := fmt.Sprintf("%q from %s", strings.ToLower(username), address)
	turn := &l.turns[crc32.ChecksumIEEE([]byte(pair))%uint32(len(l.turns))]
	turn.Lock()
	defer turn.Unlock()
	wait := l.logins.Locked(pair)
	if _, familiar := l.familiar.Load(pair); !familiar {
		wait = max(wait, l.sprays.Locked(address))
	}
	if wait > 0 {
		return tooMany("too many wrong passwords came from this address: wait, then try again", wait)
	}
	wrong, err := check()
	if err == nil {
		l.logins.Forget(pair)
		l.familiar.Store(pair, true)
	}
	if wrong && l.logins.Fail(pair) {
		l.raise(alertFailedLogins, pair, "logins as "+pair+" are locked out for a while after repeated wrong passwords")
	}
	if wrong && l.sprays.Fail(address) {
		l.raise(alertFailedLogins, address, "logins from "+address+" are locked out for a while after wrong passwords for many accounts")
	}
	return err
}

func (l *limits) raise(kind, subject, message string) {
	l.alerts.RaiseAbout(subject, model.Alert{Kind: kind, Severity: model.Warning, Message: message})
}

// openStream counts a request that stays open, until release is called.
func (l *limits) openStream(c *call) (release func(), err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	open := l.streams[c.User.ID]
	if open == nil {
		open = semaphore.NewWeighted(streamsAUser)
		l.streams[c.User.ID] = open
	}
	if !open.TryAcquire(1) {
		return nil, tooMany("this account has too many streams open: close one", 5*time.Second)
	}
	return func() { open.Release(1) }, nil
}
