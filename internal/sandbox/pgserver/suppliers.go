package pgserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// condaReleases are conda-forge's builds that the tests are run on, by major version.
var condaReleases = map[int]string{14: "14.23", 15: "15.18", 16: "16.14", 17: "17.10", 18: "18.6"}

func fromCondaForge(ctx context.Context, version int, home, work string) error {
	release, ok := condaReleases[cmp.Or(version, defaultVersion)]
	if !ok {
		return errors.New("only versions 14 to 18 are fetched from conda-forge")
	}
	_, err := output(ctx, "micromamba", "create", "--quiet", "--yes", "--root-prefix", work, "--prefix", home,
		"--override-channels", "--channel", "conda-forge", "postgresql=="+release)
	return err
}

var debianServer = regexp.MustCompile(`postgresql-\d+`)

// fromDebian unpacks the system's own package, with those libraries that the system lacks.
// It keeps its own package lists, so it needs no root and changes nothing outside the cache.
func fromDebian(ctx context.Context, version int, home, work string) error {
	for _, dir := range []string{work + "/lists/partial", work + "/archives/partial", home + "/bin"} {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return err
		}
	}
	private := []string{"-o", "Dir::State::Lists=" + work + "/lists", "-o", "Dir::Cache=" + work, "-o", "Debug::NoLocking=true"}
	if _, err := output(ctx, "apt-get", slices.Concat(private, []string{"update"})...); err != nil {
		return err
	}
	server := fmt.Sprint("postgresql-", version)
	if version == 0 {
		depends, err := output(ctx, "apt-cache", slices.Concat(private, []string{"depends", "postgresql"})...)
		if err != nil {
			return err
		}
		server = debianServer.FindString(depends)
	}
	download := []string{"install", "--yes", "--download-only", "--reinstall", "--no-install-recommends", server}
	if _, err := output(ctx, "apt-get", slices.Concat(private, download)...); err != nil {
		return err
	}
	const unpack = `for deb in "$1"/archives/*.deb; do dpkg-deb --extract "$deb" "$2"; done`
	if _, err := output(ctx, "sh", "-ec", unpack, "unpack", work, home); err != nil {
		return err
	}
	return writeLaunchers(home, "usr/lib/postgresql/"+strings.TrimPrefix(server, "postgresql-")+"/bin")
}

// launcher runs the unpacked program of its own name, with the unpacked libraries.
const launcher = `#!/bin/sh
home=${0%%/bin/*}
for dir in "$home"/usr/lib/*-linux-* "$home"/lib/*-linux-*; do libraries=$dir${libraries:+:$libraries}; done
LD_LIBRARY_PATH=$libraries exec "$home/%s/${0##*/}" "$@"
`

func writeLaunchers(home, programs string) error {
	entries, err := os.ReadDir(filepath.Join(home, programs))
	for _, entry := range entries {
		path := filepath.Join(home, "bin", entry.Name())
		err = errors.Join(err, os.WriteFile(path, fmt.Appendf(nil, launcher, programs), 0o600), os.Chmod(path, 0o755))
	}
	return err
}
