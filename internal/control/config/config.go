// Package config reads and checks the configuration file.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Config is pgstow's configuration file.
type Config struct {
	// Schema tells an editor where this file's JSON Schema is. pgstow ignores it.
	Schema string `json:"$schema,omitempty"`
	// DataDir holds the store, relative to this file. Default: ./pgstow-data.
	DataDir string `json:"data_dir,omitempty"`
	// Listen is the address of the API and the console. Default: 127.0.0.1:8080.
	Listen string `json:"listen,omitempty"`
	// Archive reaches the archive database of every source that names none of its own.
	Archive string `json:"archive,omitempty"`
	// Sources are the application databases to keep small.
	Sources []Source `json:"sources,omitempty"`
	// Cluster makes this node one of several. Default: a cluster of one, with no port opened for it.
	Cluster *Cluster `json:"cluster,omitempty"`
	// ObjectStore receives rows that are past their policy's tier_after.
	ObjectStore *model.ObjectStore `json:"object_store,omitempty"`
	// PurgeDelay is how long a change that would let more history go waits before it takes effect. Default: no delay.
	PurgeDelay model.Age `json:"purge_delay,omitempty"`
	// Log shapes what goes to standard error.
	Log Log `json:"log,omitzero"`
	Server

	path string
	// lines holds the line of every key that the file has, by a path such as sources[0].url.
	lines map[string]int
}

// Source is a source with its policies.
type Source struct {
	model.Source
	// Policies are the rules for this source's tables, one a table.
	Policies []Policy `json:"policies,omitempty"`
}

// Policy is a policy as the file gives it.
type Policy struct {
	model.Policy
	// Keys are those that the file spells out, even as false or empty.
	Keys []string `json:"-"`
	// Position is the file and line at which the policy starts.
	Position string `json:"-"`
}

// Cluster is this node's place among the others.
type Cluster struct {
	// Node is this node's name, which a source's node key refers to.
	Node string `json:"node"`
	// Listen is the address for traffic between nodes.
	Listen string `json:"listen"`
	// Advertise is where other nodes reach this one. Default: listen, or if that names no host, this node's entry in peers.
	Advertise string `json:"advertise,omitempty"`
	// Peers are the founding nodes, the same on each of them; for a later node, any members.
	Peers []string `json:"peers,omitempty"`
	// Secret is shared by all nodes, which authenticate and encrypt with it. Make it long and random.
	Secret string `json:"secret"`
}

// Log shapes the log.
type Log struct {
	// Format is text (the default) or json.
	Format string `json:"format,omitempty"`
	// Level is debug, info (the default), warn or error.
	Level string `json:"level,omitempty"`
}

const maxFileBytes = 8 << 20

// Load reads, expands and checks a configuration. Its errors name the file, the line and the key.
func Load(path string) (*Config, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, err
	}
	c := &Config{path: path}
	if err := c.decode(data); err != nil {
		return nil, err
	}
	if err := c.validate(); err != nil {
		return nil, err
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	c.DataDir = resolve(dir, c.DataDir)
	c.Server = c.WithDefaults(dir)
	return c, err
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s does not exist: name the configuration with --config, or write one with `pgstow init`", path)
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s is larger than a configuration may be (%d MiB): is it the right file?", path, maxFileBytes>>20)
	}
	return data, err
}

func resolve(dir, path string) string {
	path = cmp.Or(path, "pgstow-data")
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(path, "~/") {
		return filepath.Join(home, path[2:])
	}
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(dir, path)
}

// position is the file and line of a key, or of the nearest thing around it that the file has.
func (c *Config) position(key string) string {
	for key != "" {
		if line, ok := c.lines[key]; ok {
			return fmt.Sprintf("%s: line %d", c.path, line)
		}
		key = key[:max(0, strings.LastIndexAny(key, ".["))]
	}
	return c.path
}

func (c *Config) faultAt(line int, format string, args ...any) error {
	return fmt.Errorf("%s: line %d: %w", c.path, line, fmt.Errorf(format, args...))
}
