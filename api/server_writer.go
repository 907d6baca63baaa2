package api

import (
	"net/http"
	"time"
)

const writeTimeout = time.Minute

// responseWriter notes the status, answers If-None-Match, and drops a caller who stops reading.
type responseWriter struct {
	http.ResponseWriter
	status int
	// cached is the request's If-None-Match.
	cached string
	// copy, when set, also receives the body.
	copy *[]byte
	// beforeStatus runs once, before anything is sent. A problem that it returns replaces the reply.
	beforeStatus func(status int) *problem
	replaced     bool
}

func (w *responseWriter) WriteHeader(status int) {
	if w.status != 0 {
		return
	}
	if before := w.beforeStatus; before != nil {
		w.beforeStatus = nil
		if p := before(status); p != nil {
			p.write(w)
			w.replaced = true
			return
		}
	}
	if tag := w.Header().Get("ETag"); status == http.StatusOK && tag != "" && w.cached != "" && tagListed(w.cached, tag) {
		status = http.StatusNotModified
	}
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *responseWriter) Write(data []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.status == http.StatusNotModified || w.replaced {
		return len(data), nil
	}
	if w.copy != nil {
		*w.copy = append(*w.copy, data...)
	}
	defer w.deadline()()
	return w.ResponseWriter.Write(data)
}

// deadline bounds one write, so that a stream may pause for as long as it needs between two.
func (w *responseWriter) deadline() (lift func()) {
	control := http.NewResponseController(w.ResponseWriter)
	_ = control.SetWriteDeadline(time.Now().Add(writeTimeout)) // Only a test's recorder has no deadlines.
	return func() { _ = control.SetWriteDeadline(time.Time{}) }
}

func (w *responseWriter) Flush() {
	w.WriteHeader(http.StatusOK)
	defer w.deadline()()
	_ = http.NewResponseController(w.ResponseWriter).Flush() // The next write reports a caller who has gone.
}

// Unwrap lets http.ResponseController reach the connection.
func (w *responseWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
