package objectstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// S3 takes up to 10,000 parts of 5 MiB to 5 GiB, so this size carries a file of 156 GiB.
const partBytes = 16 << 20

// bucket is a store in an S3-compatible service. The client retries throttled and failed requests.
type bucket struct {
	client       *minio.Client
	name, prefix string
}

func openBucket(place *url.URL, endpoint string) (Store, error) {
	if err := s3utils.CheckValidBucketName(place.Host); err != nil {
		return nil, fmt.Errorf("object_store.url: %w", err)
	}
	service, err := url.Parse(cmp.Or(endpoint, "https://s3.amazonaws.com"))
	if err != nil || service.Scheme != "https" && service.Scheme != "http" || service.User != nil || strings.Trim(service.Path, "/") != "" {
		return nil, errors.New("object_store.endpoint must be https://host or http://host:port, with no credentials or path")
	}
	client, err := minio.New(service.Host, &minio.Options{
		Creds:  credentials.NewChainCredentials(providers()),
		Secure: service.Scheme == "https",
		Region: cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	})
	if err != nil {
		return nil, fmt.Errorf("object_store.endpoint: %w", err)
	}
	return &bucket{client, place.Host, strings.TrimPrefix(strings.Trim(place.Path, "/")+"/", "/")}, nil
}

// providers are tried in order, and the first that has credentials ends the search.
func providers() []credentials.Provider {
	chain := []credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}}
	containerRole := cmp.Or(os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE"),
		os.Getenv("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"), os.Getenv("AWS_CONTAINER_CREDENTIALS_FULL_URI"))
	if containerRole == "" && strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "true") {
		return chain
	}
	return append(chain, &credentials.IAM{Client: &http.Client{Timeout: 5 * time.Second}})
}

// patience ends a transfer that has stalled: a minute, and a second more for each 128 KiB.
func patience(ctx context.Context, bytes int64) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, time.Minute+time.Duration(bytes>>17)*time.Second)
}

func (b *bucket) Put(ctx context.Context, key string, content *io.SectionReader) error {
	ctx, cancel := patience(ctx, content.Size())
	defer cancel()
	// Every service understands Content-MD5, and Object Lock requires it; not all decode signed chunks.
	_, err := b.client.PutObject(ctx, b.name, b.prefix+key, content, content.Size(),
		minio.PutObjectOptions{PartSize: partBytes, SendContentMd5: true, DisableContentSha256: true})
	return b.explain(key, err)
}

func (b *bucket) Get(ctx context.Context, key string, offset, length int64) ([]byte, error) {
	ctx, cancel := patience(ctx, length)
	defer cancel()
	var options minio.GetObjectOptions
	if err := options.SetRange(offset, offset+length-1); err != nil {
		return nil, b.explain(key, err)
	}
	body, info, _, err := minio.Core{Client: b.client}.GetObject(ctx, b.name, b.prefix+key, options)
	if minio.ToErrorResponse(err).StatusCode == http.StatusRequestedRangeNotSatisfiable {
		return nil, nil
	} else if err != nil {
		return nil, b.explain(key, err)
	}
	defer body.Close()
	if info.Size >= 0 {
		length = min(length, info.Size)
	}
	content := make([]byte, length)
	_, err = io.ReadFull(body, content)
	return content, b.explain(key, err)
}

func (b *bucket) Delete(ctx context.Context, key string) error {
	ctx, cancel := patience(ctx, 0)
	defer cancel()
	// The parts of an abandoned upload are billed until it is aborted. Not every service or grant allows
	// that, and a lifecycle rule does it too, so a refusal must not keep the file itself from going.
	_ = b.client.RemoveIncompleteUpload(ctx, b.name, b.prefix+key)
	err := b.explain(key, b.client.RemoveObject(ctx, b.name, b.prefix+key, minio.RemoveObjectOptions{}))
	if errors.Is(err, ErrMissing) {
		return nil
	}
	return err
}

func (b *bucket) List(ctx context.Context, prefix string) (map[string]int64, error) {
	sizes := map[string]int64{}
	for object := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.prefix + prefix, Recursive: true}) {
		if object.Err != nil {
			return nil, b.explain(prefix, object.Err)
		}
		sizes[strings.TrimPrefix(object.Key, b.prefix)] = object.Size
	}
	return sizes, ctx.Err() // A cancelled listing just stops.
}

func (b *bucket) probe(ctx context.Context) error {
	key := "_pgstow/probe-" + rand.Text()
	if err := b.Put(ctx, key, io.NewSectionReader(strings.NewReader("?"), 0, 1)); err != nil {
		return err
	}
	_, err := b.Get(ctx, key, 0, 1)
	return cmp.Or(err, b.Delete(ctx, key))
}

func (b *bucket) explain(key string, err error) error {
	if err == nil {
		return nil
	}
	switch code := minio.ToErrorResponse(err).Code; code {
	case "NoSuchKey":
		return fmt.Errorf("%w: %s", ErrMissing, key)
	case "NoSuchBucket":
		return fmt.Errorf("%w: %s", ErrNoBucket, b.name)
	case "AccessDenied", "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken":
		return fmt.Errorf("%w for bucket %s (%s)", ErrCredentials, b.name, code)
	}
	return fmt.Errorf("%w: bucket %s: %w", ErrUnavailable, b.name, err)
}
