package objectstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/ec2rolecreds"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/smithy-go/logging"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

const (
	credentialsTime = 30 * time.Second
	// A machine without a role is not asked for one more often than this.
	anonymousTime = time.Minute
)

// signer gives the S3 client the credentials that AWS's own tools would find: in the environment, in a
// profile (with role_arn, SSO or a process), in a web identity token, or in the container's or machine's role.
type signer struct {
	source aws.CredentialsProvider
	// lastResort is set if nothing names any credentials, so that only the machine's role is left to try.
	lastResort bool
	absent     atomic.Pointer[absence]
}

// absence records why requests go unsigned, as a store without accounts expects.
type absence struct {
	cause error
	since time.Time
}

// newSigner reads the environment and the AWS files, and makes no request. It also gives the region, which
// is the one passed, or theirs, or empty.
func newSigner(region string) (*signer, string, error) {
	load := func(region string) (aws.Config, error) {
		return awsconfig.LoadDefaultConfig(context.Background(), awsconfig.WithRegion(region), awsconfig.WithLogger(logging.Nop{}),
			awsconfig.WithCredentialsCacheOptions(func(o *aws.CredentialsCacheOptions) { o.ExpiryWindow = 5 * time.Minute }))
	}
	config, err := load(region)
	if region = config.Region; region == "" {
		config, err = load("us-east-1") // STS needs some region, whereas the bucket's can be asked for.
	}
	if err != nil {
		return nil, "", fmt.Errorf("%w: read the AWS settings: %w", ErrCredentials, err)
	}
	return &signer{source: config.Credentials, lastResort: aws.IsCredentialsProvider(config.Credentials, (*ec2rolecreds.Provider)(nil))}, region, nil
}

// IsExpired leaves it to the source, which has a cache, to tell when credentials must be renewed.
func (s *signer) IsExpired() bool { return true }

func (s *signer) Retrieve() (credentials.Value, error) {
	return s.RetrieveWithCredContext(&credentials.CredContext{})
}

func (s *signer) RetrieveWithCredContext(request *credentials.CredContext) (credentials.Value, error) {
	anonymous := credentials.Value{SignerType: credentials.SignatureAnonymous}
	if absent := s.absent.Load(); absent != nil && time.Since(absent.since) < anonymousTime {
		return anonymous, nil
	}
	caller := cmp.Or(request.Context, context.Background())
	ctx, cancel := context.WithTimeout(caller, credentialsTime)
	defer cancel()
	found, err := s.source.Retrieve(ctx)
	switch {
	case err == nil:
		s.absent.Store(nil)
		return credentials.Value{AccessKeyID: found.AccessKeyID, SecretAccessKey: found.SecretAccessKey, SessionToken: found.SessionToken,
			SignerType: credentials.SignatureV4}, nil
	case errors.Is(caller.Err(), context.Canceled):
		return credentials.Value{}, caller.Err()
	case s.lastResort:
		s.absent.Store(&absence{err, time.Now()})
		return anonymous, nil
	}
	return credentials.Value{}, fmt.Errorf("%w: none could be obtained: %s", ErrCredentials, withoutOutput(err))
}

// whyUnsigned ends the message about a refused request.
func (s *signer) whyUnsigned() string {
	if absent := s.absent.Load(); absent != nil {
		return fmt.Sprintf("; none were found in the environment, in a profile or in the machine's role: %v", absent.cause)
	}
	return ""
}

// withoutOutput words an error. That of a credential_process may quote what it printed, secrets included.
func withoutOutput(err error) string {
	if _, ok := errors.AsType[*processcreds.ProviderError](err); ok {
		return "the profile's credential_process failed, or did not print credentials: run it by hand to see why"
	}
	return err.Error()
}
