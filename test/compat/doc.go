// Package compat checks today's pgstow against the released one, which it builds from git history:
// what the release stored still opens, and the names that users rely on remain.
//
// The tests are behind the build tag compat; `make test-compat` runs them.
package compat
