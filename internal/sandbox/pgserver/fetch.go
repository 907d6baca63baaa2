package pgserver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
)

// A supplier installs PostgreSQL under a folder, without root, so that the folder's bin holds its programs.
type supplier struct {
	tool    string // the package manager that it needs
	install func(ctx context.Context, version int, home, work string) error
}

var suppliers = []supplier{{"micromamba", fromCondaForge}, {"apt-get", fromDebian}}

// fetch returns a major version from the cache, which it fills on first use. Version 0 is the supplier's choice.
func fetch(ctx context.Context, version int, from []supplier) (Binaries, error) {
	cache, err := cacheFolder()
	if err != nil {
		return Binaries{}, fmt.Errorf("make a cache for PostgreSQL (PGSTOW_CACHE chooses its place): %w", err)
	}
	name, link := "PostgreSQL", filepath.Join(cache, "postgres")
	if version != 0 {
		name, link = fmt.Sprint(name, " ", version), fmt.Sprint(link, "-", version)
	}
	problems := []error{fmt.Errorf("%s is not installed and could not be fetched: install it, name its folder in PGBIN, or install micromamba", name)}
	for _, s := range from {
		if _, err := os.Stat(link); err == nil {
			break
		}
		if err := s.fill(ctx, version, link); err != nil {
			problems = append(problems, err)
		}
	}
	home, err := filepath.EvalSymlinks(link)
	if err != nil {
		return Binaries{}, errors.Join(problems...)
	}
	return inspect(ctx, filepath.Join(home, "bin"))
}

// fill installs in a folder of its own and then links to it, so that processes may race for the same version.
// An installation records its own path, and cannot be renamed instead.
func (s supplier) fill(ctx context.Context, version int, link string) error {
	if _, err := exec.LookPath(s.tool); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(filepath.Dir(link), filepath.Base(link)+".")
	if err != nil {
		return err
	}
	home, work := filepath.Join(dir, "home"), filepath.Join(dir, "work")
	if err := s.install(ctx, version, home, work); err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	if _, err := output(ctx, "chmod", "-R", "a+rX", dir); err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	if err := os.Symlink(home, link); errors.Is(err, fs.ErrExist) {
		return os.RemoveAll(dir) // Another process was first.
	} else if err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	return os.RemoveAll(work)
}

// cacheFolder avoids root's home, which the user who then runs the servers cannot enter.
func cacheFolder() (string, error) {
	dir := os.Getenv("PGSTOW_CACHE")
	if dir == "" && os.Geteuid() == 0 {
		dir = "/var/cache/pgstow-postgres"
	}
	if dir == "" {
		base, err := os.UserCacheDir()
		if err != nil {
			return "", err
		}
		dir = filepath.Join(base, "pgstow")
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}

func output(ctx context.Context, program string, args ...string) (string, error) {
	out, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", program, err, out)
	}
	return string(out), nil
}
