package objectstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

// folder is a store on a file system, named by its root.
type folder string

func openFolder(urlPath string) folder {
	if rest := strings.TrimPrefix(urlPath, "/"); filepath.VolumeName(rest) != "" {
		urlPath = rest // file:///C:/tier
	}
	return folder(filepath.Clean(filepath.FromSlash(urlPath)))
}

func (f folder) path(key string) string { return filepath.Join(string(f), filepath.FromSlash(key)) }

// unfinished names a file while it is written. Query engines skip names that begin with a dot.
func unfinished(path string) string {
	return filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+".tmp")
}

func (f folder) Put(_ context.Context, key string, content *io.SectionReader) error {
	return f.explain(key, f.publish(f.path(key), content))
}

func (f folder) publish(path string, content io.Reader) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	file, err := os.OpenFile(unfinished(path), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o640)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	// Any folder on the way may be new, and a power cut must not take its entry.
	for dir := filepath.Dir(path); ; dir = filepath.Dir(dir) {
		if err := syncFolder(dir); err != nil || dir == string(f) {
			return err
		}
	}
}

func syncFolder(path string) error {
	if runtime.GOOS == "windows" {
		return nil // It cannot sync a folder.
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (f folder) Get(_ context.Context, key string, offset, length int64) ([]byte, error) {
	file, err := os.Open(f.path(key))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: %s", ErrMissing, key)
	} else if err != nil {
		return nil, f.explain(key, err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, f.explain(key, err)
	}
	content := make([]byte, max(0, min(length, info.Size()-offset)))
	n, err := file.ReadAt(content, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return content[:n], f.explain(key, err)
}

func (f folder) Delete(_ context.Context, key string) error {
	path := f.path(key)
	for _, name := range []string{unfinished(path), path} {
		if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return f.explain(key, err)
		}
	}
	if dir := filepath.Dir(path); dir != string(f) {
		_ = os.Remove(dir) // It goes only if it is empty.
	}
	return nil
}

func (f folder) List(_ context.Context, prefix string) (map[string]int64, error) {
	sizes := map[string]int64{}
	err := fs.WalkDir(os.DirFS(string(f)), strings.TrimSuffix(prefix, "/"), func(key string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return unlessAbsent(err)
		}
		info, err := entry.Info()
		if err != nil {
			return unlessAbsent(err)
		}
		sizes[key] = info.Size()
		return nil
	})
	return sizes, f.explain(prefix, err)
}

func unlessAbsent(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (folder) DeleteOldVersions(context.Context, string) error { return nil }

func (f folder) Root() string {
	return "file://" + strings.TrimSuffix("/"+strings.TrimPrefix(filepath.ToSlash(string(f)), "/"), "/") + "/"
}

// probe writes in the nearest folder that exists, since the root is made only when it is needed.
func (f folder) probe(context.Context) error {
	for dir := string(f); ; dir = filepath.Dir(dir) {
		file, err := os.CreateTemp(dir, ".pgstow-probe-")
		if err == nil {
			return errors.Join(file.Close(), os.Remove(file.Name()))
		}
		if !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
			return fmt.Errorf("the folder %s cannot be written: %w", string(f), err)
		}
	}
}

func (folder) explain(key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %s: %w", ErrUnavailable, key, err)
}
