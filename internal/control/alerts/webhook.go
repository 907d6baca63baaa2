package alerts

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

const (
	webhookQueue    = 1000
	webhookAttempts = 10
	webhookTimeout  = 10 * time.Second
	longestBackoff  = 2 * time.Minute
)

// delivery is the body of one post. Its ID is the same on every retry.
type delivery struct {
	ID    string `json:"id"`
	Event string `json:"event"`
	Alert Alert  `json:"alert"`
}

// webhook posts deliveries in order. It depends on neither the archive nor the store.
type webhook struct {
	url, secret string
	log         *slog.Logger
	queue       chan delivery
}

func (w *webhook) send(event string, alert Alert) {
	if w.url == "" {
		return
	}
	select {
	case w.queue <- delivery{rand.Text(), event, alert}:
	default:
		w.log.Error("the webhook is too far behind: alert not posted", "kind", alert.Kind, "source", alert.Source)
	}
}

func (w *webhook) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case d := <-w.queue:
			w.deliver(ctx, d)
		}
	}
}

func (w *webhook) deliver(ctx context.Context, d delivery) {
	for attempt := range webhookAttempts {
		err := w.post(ctx, d)
		if err == nil {
			return
		}
		w.log.Warn("the webhook did not take an alert", "attempt", attempt+1, "of", webhookAttempts, "error", err)
		select {
		case <-ctx.Done():
			return
		case <-time.After(min(500*time.Millisecond<<attempt, longestBackoff)):
		}
	}
}

func (w *webhook) post(ctx context.Context, d delivery) error {
	body, err := json.Marshal(d)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
	if err != nil {
		return errors.New("alerts.webhook is not a URL")
	}
	now := strconv.FormatInt(time.Now().Unix(), 10)
	mac := hmac.New(sha256.New, []byte(w.secret))
	mac.Write(append([]byte(now+"."), body...))
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Pgstow-Timestamp", now)
	request.Header.Set("Pgstow-Signature", fmt.Sprintf("sha256=%x", mac.Sum(nil)))
	client := http.Client{
		Timeout:       webhookTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return withURL.Err // The URL may itself be a secret.
	} else if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("it answered %d", response.StatusCode)
	}
	return nil
}
