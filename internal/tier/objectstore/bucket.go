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
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/encrypt"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/pgstow/pgstow/internal/core/model"
)

// S3 takes up to 10,000 parts of 5 MiB to 5 GiB, so this size carries a file of 156 GiB.
const partBytes = 16 << 20

// bucket is a store in an S3-compatible service. The client retries throttled and failed requests.
type bucket struct {
	client       *minio.Client
	name, prefix string
	signer       *signer
	region       string
	// encryption is nil where the bucket's own default applies.
	encryption encrypt.ServerSide
}

func openBucket(place *url.URL, config model.ObjectStore) (Store, error) {
	if err := s3utils.CheckValidBucketName(place.Host); err != nil {
		return nil, fmt.Errorf("object_store.url: %w", err)
	}
	service, err := url.Parse(cmp.Or(config.Endpoint, "https://s3.amazonaws.com"))
	if err != nil || service.Scheme != "https" && service.Scheme != "http" || service.User != nil || strings.Trim(service.Path, "/") != "" {
		return nil, errors.New("object_store.endpoint must be https://host or http://host:port, with no credentials or path")
	}
	b := &bucket{name: place.Host, prefix: strings.TrimPrefix(strings.Trim(place.Path, "/")+"/", "/")}
	if b.signer, b.region, err = newSigner(config.Region); err != nil {
		return nil, err
	}
	if config.KMSKey != "" {
		if b.encryption, err = encrypt.NewSSEKMS(config.KMSKey, nil); err != nil {
			return nil, fmt.Errorf("object_store.kms_key: %w", err)
		}
	}
	b.client, err = minio.New(service.Host, &minio.Options{
		Creds: credentials.New(b.signer), Secure: service.Scheme == "https", Region: b.region, BucketLookup: lookup(config.PathStyle),
	})
	if err != nil {
		return nil, fmt.Errorf("object_store.endpoint: %w", err)
	}
	return b, nil
}

func lookup(pathStyle *bool) minio.BucketLookupType {
	switch {
	case pathStyle == nil:
		return minio.BucketLookupAuto
	case *pathStyle:
		return minio.BucketLookupPath
	}
	return minio.BucketLookupDNS
}

func (b *bucket) Root() string { return "s3://" + b.name + "/" + b.prefix }

// patience ends a transfer that has stalled: a minute, and a second more for each 128 KiB.
func patience(ctx context.Context, bytes int64) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, time.Minute+time.Duration(bytes>>17)*time.Second)
}

func (b *bucket) Put(ctx context.Context, key string, content *io.SectionReader) error {
	ctx, cancel := patience(ctx, content.Size())
	defer cancel()
	// Every service understands Content-MD5, and Object Lock requires it; not all decode signed chunks.
	_, err := b.client.PutObject(ctx, b.name, b.prefix+key, content, content.Size(),
		minio.PutObjectOptions{PartSize: partBytes, SendContentMd5: true, DisableContentSha256: true, ServerSideEncryption: b.encryption})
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

// probe deletes its file as a purge would.
func (b *bucket) probe(ctx context.Context) error {
	key := "_pgstow/probe-" + rand.Text()
	if err := PutBytes(ctx, b, key, []byte("?")); err != nil {
		return err
	}
	_, err := b.Get(ctx, key, 0, 1)
	return cmp.Or(err, b.Delete(ctx, key))
}

func (b *bucket) explain(key string, err error) error {
	if err == nil || errors.Is(err, ErrCredentials) {
		return err
	}
	reply := minio.ToErrorResponse(err)
	switch reply.Code {
	case "NoSuchKey":
		return fmt.Errorf("%w: %s", ErrMissing, key)
	case "NoSuchBucket":
		return fmt.Errorf("%w: %s", ErrNoBucket, b.name)
	case "AccessDenied", "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken":
		return fmt.Errorf("%w for bucket %s (%s)%s", ErrCredentials, b.name, reply.Code, b.signer.whyUnsigned())
	case "AuthorizationHeaderMalformed", "PermanentRedirect", "InvalidRegion", "IllegalLocationConstraintException":
		return fmt.Errorf("%w: %s is in %s, and the request was for %s (%s)",
			ErrRegion, b.name, cmp.Or(reply.Region, "a region that the store did not name"), cmp.Or(b.region, "the default"), reply.Code)
	}
	if lasting(reply) {
		return fmt.Errorf("%w for bucket %s: %s: %w", ErrRefused, b.name, reply.Code, err)
	}
	return fmt.Errorf("%w: bucket %s: %w", ErrUnavailable, b.name, err)
}

// lasting reports whether the same request would be refused again.
func lasting(reply minio.ErrorResponse) bool {
	switch reply.StatusCode {
	case http.StatusRequestTimeout, http.StatusConflict, http.StatusTooManyRequests:
		return false
	case http.StatusNotImplemented:
		return true
	}
	passing := reply.Code == "RequestTimeout" || reply.Code == "IncompleteBody" || reply.Code == "BadDigest" || strings.Contains(reply.Code, "Throttl")
	return http.StatusMultipleChoices <= reply.StatusCode && reply.StatusCode < http.StatusInternalServerError && !passing
}
