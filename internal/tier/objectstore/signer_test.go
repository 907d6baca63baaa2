package objectstore_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/objectstore/s3test"
)

// sts lends the test server's key to whoever signs as "base" and asks for the role "archiver".
func sts(w http.ResponseWriter, r *http.Request) {
	if !strings.HasSuffix(r.FormValue("RoleArn"), "role/archiver") || !strings.Contains(r.Header.Get("Authorization"), "Credential=base/") {
		w.WriteHeader(http.StatusForbidden)
		fmt.Fprint(w, `<ErrorResponse><Error><Code>AccessDenied</Code><Message>may not assume that role</Message></Error></ErrorResponse>`)
		return
	}
	fmt.Fprintf(w, `<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>%s</AccessKeyId><SecretAccessKey>s</SecretAccessKey>
		<SessionToken>t</SessionToken><Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleResult></AssumeRoleResponse>`, s3test.AccessKey)
}

func TestProfilesAreFollowedAndTheirErrorsReported(t *testing.T) {
	tokens := httptest.NewServer(http.HandlerFunc(sts))
	defer tokens.Close()
	file := filepath.Join(t.TempDir(), "config")
	err := os.WriteFile(file, []byte(`
[profile base]
aws_access_key_id = base
aws_secret_access_key = hunter2
[profile archiver]
role_arn = arn:aws:iam::123456789012:role/archiver
source_profile = base
[profile intruder]
role_arn = arn:aws:iam::123456789012:role/other
source_profile = base
[profile process]
credential_process = echo hunter2
`), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	for name, value := range map[string]string{"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": "", "AWS_CONFIG_FILE": file, "AWS_ENDPOINT_URL_STS": tokens.URL} {
		t.Setenv(name, value)
	}
	for profile, says := range map[string]string{
		"archiver": "", "base": "InvalidAccessKeyId", "intruder": "may not assume that role", "process": "credential_process", "absent": "absent", "": "none were found",
	} {
		t.Setenv("AWS_PROFILE", profile)
		config := s3test.Start(t).Config
		config.URL += "/" + profile // A store's credentials are kept by its settings, and a port may come round again.
		findings := objectstore.Check(t.Context(), config)
		got := append(findings, model.Finding{})[0]
		if findings.Failed() != (says != "") || says != "" && got.Code != "object_store_credentials" || !strings.Contains(got.Message, says) || strings.Contains(got.Message, "hunter2") {
			t.Errorf("profile %q: got %+v, want %q", profile, findings, says)
		}
	}
}

func TestRegionAndEncryptionReachTheRequest(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	var encrypted atomic.Int32
	server.Inject(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		switch key := r.Header.Get("X-Amz-Server-Side-Encryption-Aws-Kms-Key-Id"); {
		case !strings.Contains(r.Header.Get("Authorization"), "/eu-north-1/s3/"):
			w.Header().Set("X-Amz-Bucket-Region", "eu-north-1")
			s3test.Refuse(w, http.StatusMovedPermanently, "PermanentRedirect")
		case r.Method == http.MethodPut && (key != "alias/history" || r.Header.Get("X-Amz-Server-Side-Encryption") != "aws:kms"):
			s3test.Refuse(w, http.StatusBadRequest, "KMS.NotFoundException")
		default:
			encrypted.Add(int32(min(len(key), 1)))
			next.ServeHTTP(w, r)
		}
	})
	for _, c := range []struct{ region, key, code, says string }{
		{"", "alias/history", "object_store_region", "is in eu-north-1, and the request was for us-east-1"},
		{"eu-north-1", "alias/other", "object_store_refused", "KMS.NotFoundException"},
		{"eu-north-1", "alias/history", "", ""},
	} {
		config := *server.Config
		config.Region, config.KMSKey, config.PathStyle = c.region, c.key, new(true)
		findings := objectstore.Check(t.Context(), &config)
		if got := append(findings, model.Finding{})[0]; got.Code != c.code || !strings.Contains(got.Message, c.says) || findings.Failed() != (c.code != "") {
			t.Errorf("%+v: got %+v", c, findings)
		}
	}
	if encrypted.Load() != 1 {
		t.Errorf("%d objects were stored encrypted", encrypted.Load())
	}
}
