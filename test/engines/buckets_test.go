//go:build engines

package engines

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/objectstore/s3test"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
	"github.com/pgstow/pgstow/test/pgtest"
)

// s3Server is a real one, on loopback.
type s3Server struct {
	*minio.Client
	t *testing.T
}

func connect(t *testing.T, address string) s3Server {
	t.Helper()
	client, err := minio.New(address, &minio.Options{Creds: credentials.NewEnvAWS(), Region: os.Getenv("AWS_REGION")})
	pgtest.Must(t, err)
	await(t, address, answers(address))
	await(t, address, func(ctx context.Context) error { _, err := client.ListBuckets(ctx); return err })
	return s3Server{client, t}
}

func startMinIO(t *testing.T) s3Server {
	address := fmt.Sprint("127.0.0.1:", freePort(t))
	cmd := command(t, filepath.Join(home(t, "minio"), "bin/minio"), "server", "--address", address, "data")
	cmd.Env = append(cmd.Env, "MINIO_ROOT_USER="+s3test.AccessKey, "MINIO_ROOT_PASSWORD="+os.Getenv("AWS_SECRET_ACCESS_KEY"),
		"MINIO_SITE_REGION="+os.Getenv("AWS_REGION"), "MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_KMS_SECRET_KEY=history-key:"+strings.Repeat("A", 43)+"=")
	start(t, cmd)
	return connect(t, address)
}

func startSeaweedFS(t *testing.T) s3Server {
	port := freePort(t)
	cmd := command(t, filepath.Join(home(t, "seaweedfs"), "bin/weed"), "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
		"-volume.max=100", "-master.volumeSizeLimitMB=64", "-s3", "-s3.port.iceberg=0", fmt.Sprint("-s3.port=", port))
	for _, flag := range []string{"master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc", "s3.port.grpc"} {
		cmd.Args = append(cmd.Args, fmt.Sprintf("-%s=%d", flag, freePort(t)))
	}
	start(t, cmd)
	return connect(t, fmt.Sprint("127.0.0.1:", port))
}

func (s s3Server) bucket(name string, options minio.MakeBucketOptions) *model.ObjectStore {
	s.t.Helper()
	pgtest.Must(s.t, s.MakeBucket(s.t.Context(), name, options))
	return &model.ObjectStore{URL: "s3://" + name + "/pgstow", Endpoint: s.EndpointURL().String()}
}

// versions lists every version and delete marker of a bucket.
func (s s3Server) versions(bucket string) (all []minio.ObjectInfo) {
	for v := range s.ListObjectsIter(s.t.Context(), bucket, minio.ListObjectsOptions{Recursive: true, WithVersions: true}) {
		pgtest.Must(s.t, v.Err)
		if !strings.HasSuffix(v.Key, "/") { // SeaweedFS lists its folders.
			all = append(all, v)
		}
	}
	return all
}

// tierAndPurge leaves one row of three, in one file.
func tierAndPurge(t *testing.T, store *model.ObjectStore, beforePurge func(*tiertest.Archive)) (*tiertest.Archive, error) {
	t.Helper()
	a := tiertest.New(t, store, "id int PRIMARY KEY")
	for id, day := range []int{1, 2, 2} {
		a.Add(tiertest.Day(day), fmt.Sprint("SELECT ", id))
		a.Tier(tiertest.Day(9))
	}
	beforePurge(a)
	a.Must(a.Purge(t.Context(), model.Condition{SQL: "id < 2"}))
	a.ExpectCatalog()
	return a, tier.Retained(t.Context(), a.Pool, []archive.Table{a.Table})
}

// expectOnlyWhatIsLeft wants one version each of the file, its manifest, their list, the metadata and the copy of the manifest.
// A lock also keeps the file of the check.
func (s s3Server) expectOnlyWhatIsLeft(t *testing.T, bucket string) {
	t.Helper()
	left := slices.DeleteFunc(s.versions(bucket), func(v minio.ObjectInfo) bool { return bucket == "locked" && strings.Contains(v.Key, "/probe-") })
	if len(left) != 5 {
		for _, v := range left {
			t.Errorf("%s has %s, version %s", bucket, v.Key, v.VersionID)
		}
		t.Errorf("%s has %d versions, want 5", bucket, len(left))
	}
}

func TestBuckets(t *testing.T) {
	for name, startServer := range map[string]func(*testing.T) s3Server{"minio": startMinIO, "seaweedfs": startSeaweedFS} {
		if !chosen(name) {
			continue
		}
		t.Run(name, func(t *testing.T) {
			s := startServer(t)
			t.Run("a purge deletes every version", s.testVersions)
			t.Run("a purge says what a lock keeps", s.testLock)
			if name == "minio" { // SeaweedFS takes any region, and needs a key service of its own.
				t.Run("region and encryption", s.testSettings)
			}
		})
	}
}

func (s s3Server) testVersions(t *testing.T) {
	for _, bucket := range []string{"plain", "versioned"} {
		store := s.bucket(bucket, minio.MakeBucketOptions{})
		if bucket == "versioned" {
			pgtest.Must(t, s.EnableVersioning(t.Context(), bucket))
		}
		if findings := objectstore.Check(t.Context(), store); len(findings) > 0 {
			t.Errorf("%s: %+v", bucket, findings)
		}
		_, err := tierAndPurge(t, store, func(*tiertest.Archive) {})
		pgtest.Must(t, err)
		s.expectOnlyWhatIsLeft(t, bucket)
	}
}

func (s s3Server) testLock(t *testing.T) {
	const bucket = "locked"
	store := s.bucket(bucket, minio.MakeBucketOptions{ObjectLocking: true})
	pgtest.Must(t, s.SetObjectLockConfig(t.Context(), bucket, new(minio.Governance), new(uint(1)), new(minio.Days)))
	if findings := objectstore.Check(t.Context(), store); len(findings) != 1 || findings[0].Code != "object_store_retains" || findings.Failed() {
		t.Errorf("the check gives %+v", findings)
	}
	a, err := tierAndPurge(t, store, func(a *tiertest.Archive) {
		a.Must(tier.Retained(t.Context(), a.Pool, []archive.Table{a.Table})) // No row has left yet.
	})
	if !errors.Is(err, objectstore.ErrRetained) || !strings.Contains(err.Error(), ".parquet") {
		t.Fatalf("under a lock, got %v", err)
	}

	// The bucket's owner shortens the locks, as if they had run out.
	pgtest.Must(t, s.SetObjectLockConfig(t.Context(), bucket, nil, nil, nil))
	for _, v := range s.versions(bucket) {
		if !v.IsDeleteMarker {
			pgtest.Must(t, s.PutObjectRetention(t.Context(), bucket, v.Key, minio.PutObjectRetentionOptions{
				GovernanceBypass: true, VersionID: v.VersionID, Mode: new(minio.Governance), RetainUntilDate: new(time.Now().Add(2 * time.Second)),
			}))
		}
	}
	pgtest.Eventually(t, "a purge deletes what was locked", func() bool {
		a.Must(a.Purge(t.Context(), model.Condition{SQL: "false"}))
		return tier.Retained(t.Context(), a.Pool, []archive.Table{a.Table}) == nil
	})
	s.expectOnlyWhatIsLeft(t, bucket)
}

func (s s3Server) testSettings(t *testing.T) {
	store := s.bucket("encrypted", minio.MakeBucketOptions{})
	for code, wrong := range map[string]model.ObjectStore{"object_store_region": {Region: "eu-west-3"}, "object_store_refused": {KMSKey: "absent-key"}} {
		wrong.URL, wrong.Endpoint = store.URL, store.Endpoint
		if findings := objectstore.Check(t.Context(), &wrong); !findings.Failed() || findings[0].Code != code {
			t.Errorf("%+v gives %+v", wrong, findings)
		}
	}
	store.KMSKey, store.PathStyle = "history-key", new(true)
	_, err := tierAndPurge(t, store, func(*tiertest.Archive) {})
	pgtest.Must(t, err)
	s.expectOnlyWhatIsLeft(t, "encrypted")
	for _, v := range s.versions("encrypted") {
		info, err := s.StatObject(t.Context(), "encrypted", v.Key, minio.StatObjectOptions{})
		if key := info.Metadata.Get("X-Amz-Server-Side-Encryption-Aws-Kms-Key-Id"); !strings.HasSuffix(key, "history-key") {
			t.Errorf("%s is encrypted with %q, %v", v.Key, key, err)
		}
	}
}
