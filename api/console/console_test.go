package console_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/api/console"
)

func get(t *testing.T, path, etag string) *httptest.ResponseRecorder {
	t.Helper()
	request, reply := httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil), httptest.NewRecorder()
	request.Header.Set("If-None-Match", etag)
	console.Handler().ServeHTTP(reply, request)
	return reply
}

func TestFilesAreServedUnderAStrictPolicy(t *testing.T) {
	for path, mediaType := range map[string]string{"/": "text/html", "/js/main.js": "text/javascript", "/parts.css": "text/css"} {
		reply := get(t, path, "")
		policy := reply.Header().Get("Content-Security-Policy")
		if reply.Code != http.StatusOK || !strings.HasPrefix(reply.Header().Get("Content-Type"), mediaType) {
			t.Errorf("%s: status %d, type %s", path, reply.Code, reply.Header().Get("Content-Type"))
		}
		if !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s: policy %q", path, policy)
		}
		if again := get(t, path, reply.Header().Get("ETag")); again.Code != http.StatusNotModified {
			t.Errorf("%s: status %d for an unchanged file", path, again.Code)
		}
	}
}

func TestNothingElseIsServed(t *testing.T) {
	for _, path := range []string{"/js", "/js/", "/../console.go", "/missing.js"} {
		if code := get(t, path, "").Code; code != http.StatusNotFound {
			t.Errorf("%s: status %d", path, code)
		}
	}
}
