// Package objectstore keeps files in an S3-compatible bucket or in a folder.
package objectstore

import (
	"context"
	"errors"
	"io"
	"net/url"
	"sync"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Store holds files under keys, whose parts are separated by slashes.
type Store interface {
	// Put stores a file durably. Readers see all of it or none.
	Put(ctx context.Context, key string, content *io.SectionReader) error
	// Get reads length bytes from offset on, or fewer where the file ends before that.
	Get(ctx context.Context, key string, offset, length int64) ([]byte, error)
	// Delete removes a file, and whatever an interrupted Put of it left. An absent file is no error.
	Delete(ctx context.Context, key string) error
	// List gives the size of each file under a prefix that ends in a slash, by key.
	List(ctx context.Context, prefix string) (map[string]int64, error)
	// probe proves that files can be stored, and leaves none behind.
	probe(ctx context.Context) error
}

// The failures that callers tell apart. The error that wraps one adds the file and the cause.
var (
	ErrMissing       = errors.New("the file is missing from the object store")
	ErrNoBucket      = errors.New("the object store has no such bucket")
	ErrCredentials   = errors.New("the object store refused the credentials")
	ErrUnavailable   = errors.New("the object store is unavailable")
	ErrNotConfigured = errors.New("rows of this table are in an object store, and object_store is not set")

	errBadURL = errors.New("object_store.url must be s3://bucket/prefix or file:///absolute/folder, with no credentials or query")
)

var (
	openedMu sync.Mutex
	opened   = map[model.ObjectStore]Store{}
)

// Open makes no request. Callers with the same settings share one client, and so its connections.
func Open(config *model.ObjectStore) (Store, error) {
	if config == nil {
		return nil, ErrNotConfigured
	}
	openedMu.Lock()
	defer openedMu.Unlock()
	if store, ok := opened[*config]; ok {
		return store, nil
	}
	store, err := open(*config)
	if err == nil {
		opened[*config] = store
	}
	return store, err
}

func open(config model.ObjectStore) (Store, error) {
	place, err := url.Parse(config.URL)
	switch {
	case err != nil || place.User != nil || place.RawQuery != "" || place.Fragment != "":
		return nil, errBadURL
	case place.Scheme == "s3" && place.Host != "":
		return openBucket(place, config.Endpoint)
	case place.Scheme == "file" && (place.Host == "" || place.Host == "localhost") && place.Path != "":
		return openFolder(place.Path), nil
	}
	return nil, errBadURL
}
