// Package engines tests pgstow against the programs that read or store its history: query engines, S3 servers
// and postgrest-js. Its tests have the build tag engines, and `make test-engines` installs what they need.
package engines
