package objectstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/minio/minio-go/v7"
)

func (b *bucket) Delete(ctx context.Context, key string) error {
	ctx, cancel := patience(ctx, 0)
	defer cancel()
	// The parts of an abandoned upload are billed until it is aborted. Not every service or grant allows
	// that, and a lifecycle rule does it too, so a refusal must not keep the file itself from going.
	_ = b.client.RemoveIncompleteUpload(ctx, b.name, b.prefix+key)
	current, err := b.client.StatObject(ctx, b.name, b.prefix+key, minio.StatObjectOptions{})
	if !errors.Is(b.explain(key, err), ErrMissing) {
		// In a versioned bucket this only hides the file, which it does even under a lock.
		if err := b.remove(ctx, key, ""); err != nil {
			return err
		}
	}
	return b.deleteVersions(ctx, key, current, func(minio.ObjectInfo) bool { return false })
}

func (b *bucket) DeleteOldVersions(ctx context.Context, key string) error {
	ctx, cancel := patience(ctx, 0)
	defer cancel()
	current, err := b.client.StatObject(ctx, b.name, b.prefix+key, minio.StatObjectOptions{})
	if err != nil {
		return b.explain(key, err)
	}
	return b.deleteVersions(ctx, key, current, func(v minio.ObjectInfo) bool { return v.IsLatest })
}

// deleteVersions deletes a key's versions, apart from those to keep. current is what the store last said of the key.
func (b *bucket) deleteVersions(ctx context.Context, key string, current minio.ObjectInfo, keep func(minio.ObjectInfo) bool) error {
	versions, err := b.versions(ctx, key)
	if refused(err) {
		if current.IsDeleteMarker || current.VersionID != "" && current.VersionID != "null" {
			return fmt.Errorf("%w: the bucket is versioned, and the versions of %s cannot be listed: %s", ErrRetained, key, err.Error())
		}
		return nil // A bucket without versions needs no right to list them.
	} else if err != nil {
		return err
	}
	// The delete markers go last, or a locked version would come back into sight.
	for _, markers := range []bool{false, true} {
		for _, v := range slices.DeleteFunc(slices.Clone(versions), keep) {
			if v.IsDeleteMarker != markers {
				continue
			}
			if err := b.remove(ctx, key, cmp.Or(v.VersionID, "null")); refused(err) {
				return fmt.Errorf("%w: version %s of %s is locked, or may not be deleted: %s", ErrRetained, v.VersionID, key, err.Error())
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}

func refused(err error) bool { return errors.Is(err, ErrCredentials) || errors.Is(err, ErrRefused) }

func (b *bucket) versions(ctx context.Context, key string) ([]minio.ObjectInfo, error) {
	var versions []minio.ObjectInfo
	for v := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.prefix + key, Recursive: true, WithVersions: true}) {
		if v.Err != nil {
			return nil, b.explain(key, v.Err)
		}
		if v.Key == b.prefix+key {
			versions = append(versions, v)
		}
	}
	return versions, b.explain(key, ctx.Err()) // A cancelled listing just stops.
}

// remove deletes one version, or with none the key itself.
func (b *bucket) remove(ctx context.Context, key, version string) error {
	err := b.client.RemoveObject(ctx, b.name, b.prefix+key, minio.RemoveObjectOptions{VersionID: version})
	if code := minio.ToErrorResponse(err).Code; code == "NoSuchKey" || code == "NoSuchVersion" {
		return nil
	}
	return b.explain(key, err)
}
