package alerts

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

const webhookTimeout = 10 * time.Second

// delivery is the body of one post. Its ID is the same on every retry.
type delivery struct {
	ID    string `json:"id"`
	Event string `json:"event"`
	Alert Alert  `json:"alert"`
}

// webhook signs and posts deliveries.
type webhook struct{ url, secret string }

// statusError is an answer other than 2xx.
type statusError int

func (s statusError) Error() string { return fmt.Sprintf("it answered %d", int(s)) }

// rejected reports whether the receiver is up and refuses the delivery itself.
func rejected(err error) bool {
	status, ok := errors.AsType[statusError](err)
	return ok && status < http.StatusInternalServerError && status != http.StatusRequestTimeout && status != http.StatusTooManyRequests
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
	request.Close = true // Posts are rare, so no connection is kept.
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
		return statusError(response.StatusCode)
	}
	return nil
}
