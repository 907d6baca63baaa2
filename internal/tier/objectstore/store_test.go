package objectstore_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/objectstore/s3test"
)

func open(t *testing.T, config *model.ObjectStore) objectstore.Store {
	t.Helper()
	store, err := objectstore.Open(config)
	if err != nil {
		t.Fatal(err)
	}
	return store
}

func put(t *testing.T, store objectstore.Store, key string, content []byte) {
	t.Helper()
	if err := store.Put(t.Context(), key, io.NewSectionReader(bytes.NewReader(content), 0, int64(len(content)))); err != nil {
		t.Fatal(err)
	}
}

func TestBothStoresBehaveAlike(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]*model.ObjectStore{
		"bucket": s3test.Start(t).Config,
		"folder": {URL: "file://" + t.TempDir() + "/not/made/yet"},
	} {
		t.Run(name, func(t *testing.T) {
			store, ctx, key := open(t, config), t.Context(), "a=b/c=%22d%20e%22/f.parquet"
			if listed, err := store.List(ctx, "a=b/"); len(listed) != 0 || err != nil {
				t.Errorf("an empty store lists %v, %v", listed, err)
			}
			put(t, store, key, []byte("0123456789"))
			put(t, store, "a=bc/other", []byte("x"))
			for offset, want := range map[int64]string{0: "0123", 3: "3456", 8: "89", 10: "", 50: ""} {
				if got, err := store.Get(ctx, key, offset, 4); string(got) != want || err != nil {
					t.Errorf("from %d: got %q, %v; want %q", offset, got, err, want)
				}
			}
			if listed, err := store.List(ctx, "a=b/"); len(listed) != 1 || listed[key] != 10 {
				t.Errorf("listed %v, %v", listed, err)
			}
			if err := errors.Join(store.Delete(ctx, key), store.Delete(ctx, key)); err != nil {
				t.Error(err)
			}
			if _, err := store.Get(ctx, key, 0, 1); !errors.Is(err, objectstore.ErrMissing) {
				t.Errorf("a deleted file gives %v", err)
			}
		})
	}
}

// S3 refuses a part under 5 MiB unless it is the last, which the test server does not enforce.
func TestALargeFileGoesUpInLegalPartsThroughThrottling(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	var requests, parts atomic.Int32
	server.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if requests.Add(1)%2 == 1 {
			_, _ = io.Copy(io.Discard, r.Body)
			s3test.Refuse(w, http.StatusServiceUnavailable, "SlowDown")
			return
		}
		if part := r.URL.Query().Get("partNumber"); part != "" {
			parts.Add(1)
			if part == "1" && r.ContentLength < 5<<20 {
				t.Errorf("the first part has %d bytes", r.ContentLength)
			}
		}
		next.ServeHTTP(w, r)
	})
	content := make([]byte, 17<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	store := open(t, server.Config)
	put(t, store, "big", content)
	if got, err := store.Get(t.Context(), "big", 0, int64(len(content))); !bytes.Equal(got, content) || parts.Load() != 2 {
		t.Errorf("got %d bytes after %d parts, %v", len(got), parts.Load(), err)
	}
}

func TestDeletingAFileAbortsItsUnfinishedUpload(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	server.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		// As after a crash, the upload is neither finished nor aborted.
		if r.Method == http.MethodDelete || r.URL.Query().Get("partNumber") == "2" {
			_, _ = io.Copy(io.Discard, r.Body)
			s3test.Refuse(w, http.StatusForbidden, "AccessDenied")
			return
		}
		next.ServeHTTP(w, r)
	})
	store, content := open(t, server.Config), make([]byte, 17<<20)
	if store.Put(t.Context(), "big", io.NewSectionReader(bytes.NewReader(content), 0, int64(len(content)))) == nil {
		t.Fatal("an upload succeeds without its second part")
	}
	var aborted atomic.Int32
	server.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodDelete && r.URL.Query().Has("uploadId") {
			aborted.Add(1)
		}
		next.ServeHTTP(w, r)
	})
	if err := errors.Join(store.Delete(t.Context(), "big"), store.Delete(t.Context(), "big")); err != nil || aborted.Load() != 1 {
		t.Errorf("%d uploads were aborted, want 1; %v", aborted.Load(), err)
	}
}

func TestListingGoesPastOnePage(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	store := open(t, server.Config)
	for i := range 1001 {
		put(t, store, fmt.Sprintf("many/%d", i), []byte("x"))
	}
	var pages atomic.Int32
	server.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) { pages.Add(1); next.ServeHTTP(w, r) })
	if listed, err := store.List(t.Context(), "many/"); len(listed) != 1001 || pages.Load() != 2 {
		t.Errorf("listed %d files in %d pages, %v", len(listed), pages.Load(), err)
	}
}

func TestCheckNamesTheFault(t *testing.T) {
	t.Parallel()
	refusing := func(status int, code string) *model.ObjectStore {
		server := s3test.Start(t)
		server.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { s3test.Refuse(w, status, code) })
		return server.Config
	}
	good, file := s3test.Start(t).Config, filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		config     *model.ObjectStore
		code, says string
		fails      bool
	}{
		{good, "", "", false},
		{&model.ObjectStore{URL: "file://" + t.TempDir() + "/new"}, "", "", false},
		{&model.ObjectStore{URL: "s3://absent", Endpoint: good.Endpoint}, "object_store_bucket", "absent", true},
		{refusing(403, "InvalidAccessKeyId"), "object_store_credentials", "InvalidAccessKeyId", true},
		{refusing(403, "SignatureDoesNotMatch"), "object_store_credentials", "SignatureDoesNotMatch", true},
		{refusing(503, "SlowDown"), "object_store_unavailable", "history", false},
		{&model.ObjectStore{URL: "file://" + file + "/tier"}, "object_store", "cannot be written", true},
		{&model.ObjectStore{URL: "file://relative/tier"}, "object_store", "file:///absolute", true},
		{&model.ObjectStore{URL: "s3://key:hunter2@history", Endpoint: good.Endpoint}, "object_store", "no credentials", true},
	} {
		findings := objectstore.Check(t.Context(), c.config)
		got := append(findings, model.Finding{})[0]
		if got.Code != c.code || !strings.Contains(got.Message, c.says) || findings.Failed() != c.fails || strings.Contains(got.Message, "hunter2") {
			t.Errorf("%s: got %+v, want %s saying %q", c.config.URL, findings, c.code, c.says)
		}
	}
	if left, err := open(t, good).List(t.Context(), "_pgstow/"); len(left) != 0 || err != nil {
		t.Errorf("the check left %v, %v", left, err)
	}
}
