// Package s3test runs an S3 server on loopback for tests, with faults on demand.
package s3test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/pgstow/pgstow/internal/core/model"
)

// AccessKey is the only one that the server accepts.
const AccessKey = "pgstow-test-key"

// Whatever imports this package, and its child processes, get fixed credentials and never look for a role.
func init() {
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": AccessKey, "AWS_SECRET_ACCESS_KEY": "pgstow-test-secret", "AWS_SESSION_TOKEN": "",
		"AWS_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true", "AWS_WEB_IDENTITY_TOKEN_FILE": "",
		"AWS_CONTAINER_CREDENTIALS_RELATIVE_URI": "", "AWS_CONTAINER_CREDENTIALS_FULL_URI": "",
		"AWS_PROFILE": "", "AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull,
	} {
		if err := os.Setenv(name, value); err != nil {
			panic(err)
		}
	}
}

// Fault stands before the server, which it may call as next.
type Fault func(w http.ResponseWriter, r *http.Request, next http.Handler)

// Server has one empty bucket.
type Server struct {
	// Config points at a prefix in that bucket.
	Config *model.ObjectStore
	fault  atomic.Pointer[Fault]
}

// Start runs a server until the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	backend := s3mem.New()
	if err := backend.CreateBucket("history"); err != nil {
		t.Fatal(err)
	}
	s, s3 := &Server{}, gofakes3.New(backend).Server()
	s.Inject(nil)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.Header.Get("Authorization"), "Credential="+AccessKey+"/") {
			Refuse(w, http.StatusForbidden, "InvalidAccessKeyId")
		} else if fault := *s.fault.Load(); fault != nil {
			fault(w, r, s3)
		} else {
			s3.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	s.Config = &model.ObjectStore{URL: "s3://history/tier", Endpoint: server.URL}
	return s
}

// Inject puts a fault before every request from now on; nil takes it away.
func (s *Server) Inject(fault Fault) { s.fault.Store(&fault) }

// Refuse answers with an S3 error.
func Refuse(w http.ResponseWriter, status int, code string) {
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%[1]s</Message></Error>", code)
}
