// Package objectstore keeps files in an S3-compatible bucket or in a folder.
package objectstore

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/url"
	"slices"
	"sync"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Store holds files under keys, whose parts are separated by slashes.
type Store interface {
	// Put stores a file durably. Readers see all of it or none.
	Put(ctx context.Context, key string, content *io.SectionReader) error
	// Get reads length bytes from offset on, or fewer where the file ends before that.
	Get(ctx context.Context, key string, offset, length int64) ([]byte, error)
	// Delete removes a file, its versions, and whatever an interrupted Put of it left. An absent file is no error.
	// It fails with ErrRetained if the store keeps a version.
	Delete(ctx context.Context, key string) error
	// DeleteOldVersions removes what a file held before the last Put, or fails with ErrRetained.
	DeleteOldVersions(ctx context.Context, key string) error
	// List gives the size of each file under a prefix that ends in a slash, by key.
	List(ctx context.Context, prefix string) (map[string]int64, error)
	// Root is what other programs put before a key to name a file.
	Root() string
	// probe proves that files can be stored, and leaves none behind.
	probe(ctx context.Context) error
}

// The failures that callers tell apart. The error that wraps one adds the file and the cause.
var (
	ErrMissing       = errors.New("the file is missing from the object store")
	ErrNoBucket      = errors.New("the object store has no such bucket")
	ErrCredentials   = errors.New("the object store refused the credentials")
	ErrRegion        = errors.New("the bucket is in another region")
	ErrRefused       = errors.New("the object store refused the request")
	ErrRetained      = errors.New("the object store keeps what pgstow deletes")
	ErrUnavailable   = errors.New("the object store is unavailable")
	ErrNotConfigured = errors.New("rows of this table are in an object store, and object_store is not set")

	errBadURL = errors.New("object_store.url must be s3://bucket/prefix or file:///absolute/folder, with no credentials or query")
)

var (
	openedMu sync.Mutex
	opened   = map[string]Store{}
)

// Open makes no request. Callers with the same settings share one client, and so its connections.
func Open(config *model.ObjectStore) (Store, error) {
	if config == nil {
		return nil, ErrNotConfigured
	}
	settings, _ := json.Marshal(config) // Strings and booleans always marshal.
	openedMu.Lock()
	defer openedMu.Unlock()
	if store, ok := opened[string(settings)]; ok {
		return store, nil
	}
	store, err := open(*config)
	if err != nil {
		return nil, err
	}
	opened[string(settings)] = store
	return store, nil
}

// Unreachable reports whether an error is the store's or its settings', and so says nothing of any file.
func Unreachable(err error) bool {
	return slices.ContainsFunc([]error{ErrUnavailable, ErrCredentials, ErrNoBucket, ErrRegion, ErrRefused, ErrNotConfigured},
		func(kind error) bool { return errors.Is(err, kind) })
}

// PutBytes stores a small file.
func PutBytes(ctx context.Context, store Store, key string, content []byte) error {
	return store.Put(ctx, key, io.NewSectionReader(bytes.NewReader(content), 0, int64(len(content))))
}

// GetBytes reads the whole of a small file.
func GetBytes(ctx context.Context, store Store, key string) ([]byte, error) {
	const stepBytes = 4 << 20
	var content []byte
	for {
		part, err := store.Get(ctx, key, int64(len(content)), stepBytes)
		if content = append(content, part...); err != nil || len(part) < stepBytes {
			return content, err
		}
	}
}

func open(config model.ObjectStore) (Store, error) {
	place, err := url.Parse(config.URL)
	switch {
	case err != nil || place.User != nil || place.RawQuery != "" || place.Fragment != "":
		return nil, errBadURL
	case place.Scheme == "s3" && place.Host != "":
		return openBucket(place, config)
	case place.Scheme == "file" && config.KMSKey != "":
		return nil, errors.New("object_store.kms_key needs an s3:// URL: pgstow does not encrypt a folder")
	case place.Scheme == "file" && (place.Host == "" || place.Host == "localhost") && place.Path != "":
		return openFolder(place.Path), nil
	}
	return nil, errBadURL
}
