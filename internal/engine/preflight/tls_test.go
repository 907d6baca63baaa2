package preflight

import (
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

// Nothing here connects: the check reads only the parsed URL.
func TestARemoteDatabaseWantsVerifiedTLS(t *testing.T) {
	for url, warns := range map[string]bool{
		"postgres://db.example/app":                     true,
		"postgres://db.example/app?sslmode=require":     true,
		"postgres://db.example/app?sslmode=verify-ca":   false,
		"postgres://db.example/app?sslmode=verify-full": false,
		"postgres://127.0.0.1/app?sslmode=disable":      false,
		"postgres://localhost,db.example/app":           true,
		"host=/run/postgresql":                          false,
	} {
		config, err := pgconn.ParseConfig(url)
		if err != nil {
			t.Fatal(err)
		}
		c := &check{}
		if c.checkTLS("source", config); (len(c.findings) > 0) != warns {
			t.Errorf("%s gave %v", url, c.findings)
		}
	}
}
