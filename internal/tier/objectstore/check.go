package objectstore

import (
	"context"
	"errors"
	"time"

	"github.com/pgstow/pgstow/internal/core/model"
)

const checkTime = 10 * time.Second

// Check stores, reads and deletes a small file, and reports what went wrong. A store that does not
// answer is only a warning, since that delays tiering and nothing else.
func Check(ctx context.Context, config *model.ObjectStore) model.Findings {
	ctx, cancel := context.WithTimeout(ctx, checkTime)
	defer cancel()
	err := probe(ctx, config)
	if err == nil {
		return nil
	}
	finding := model.Finding{Severity: model.Error, Code: "object_store", Message: err.Error(),
		Fix: "Set object_store.url to a bucket or folder that pgstow may write."}
	switch {
	case errors.Is(err, ErrRetained):
		finding.Severity, finding.Code = model.Warning, "object_store_retains"
		finding.Fix = "Grant s3:ListBucketVersions and s3:DeleteObjectVersion. Under Object Lock, a purge fails until the lock on its files has run out."
	case errors.Is(err, ErrRegion):
		finding.Code, finding.Fix = "object_store_region", "Set object_store.region or AWS_REGION to the bucket's region, or unset both."
	case errors.Is(err, ErrRefused):
		finding.Code, finding.Fix = "object_store_refused", "Check object_store.endpoint, path_style and kms_key, and the bucket's policy."
	case errors.Is(err, ErrCredentials):
		finding.Code = "object_store_credentials"
		finding.Fix = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, a profile or a role that may list the bucket, and get, put and delete its objects."
	case errors.Is(err, ErrNoBucket):
		finding.Code, finding.Fix = "object_store_bucket", "Create the bucket, or correct object_store.url."
	case errors.Is(err, ErrUnavailable):
		finding.Severity, finding.Code = model.Warning, "object_store_unavailable"
		finding.Fix = "Check object_store.endpoint and the network. Rows stay in PostgreSQL meanwhile."
	}
	return model.Findings{finding}
}

func probe(ctx context.Context, config *model.ObjectStore) error {
	store, err := Open(config)
	if err != nil {
		return err
	}
	return store.probe(ctx)
}
