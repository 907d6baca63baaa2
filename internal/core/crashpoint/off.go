//go:build !crashpoints

package crashpoint

// Hit does nothing in this build.
func Hit(string) {}
