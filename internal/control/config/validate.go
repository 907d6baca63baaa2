package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// maxFaults keeps one mistake, repeated in every policy, from filling the screen.
const maxFaults = 20

// faults gathers what is wrong, so that one run shows it all.
type faults struct {
	*Config
	found []error
}

func (f *faults) add(path string, err error) {
	if inKey, ok := errors.AsType[*model.KeyError](err); ok {
		path, err = path+"."+inKey.Key, inKey.Err
	}
	if err != nil && len(f.found) < maxFaults {
		f.found = append(f.found, fmt.Errorf("%s: %s: %w", f.position(path), lastKey(path), err))
	}
}

func (c *Config) validate() error {
	f := &faults{Config: c}
	c.Listen = cmp.Or(c.Listen, "127.0.0.1:8080")
	f.add("listen", CheckAddress(c.Listen))
	f.add("archive", checkURL(c.Archive))
	for i := range c.Sources {
		f.source(i)
	}
	f.cluster()
	f.objectStore()
	_, badDelay := c.PurgeDelay.Span()
	f.add("purge_delay", badDelay)
	f.log()
	if err := c.Validate(c.Listen); err != nil {
		for line := range strings.Lines(err.Error()) {
			path, text, _ := strings.Cut(strings.TrimSpace(line), ": ")
			f.add(path, errors.New(text))
		}
	}
	return errors.Join(f.found...)
}

func (f *faults) source(i int) {
	s, path := &f.Sources[i], fmt.Sprintf("sources[%d]", i)
	f.add(path, s.Validate())
	f.add(path+".url", checkURL(s.URL))
	f.add(path+".archive", checkURL(s.Archive))
	if s.Archive == "" && f.Archive == "" {
		f.add(path+".archive", errors.New("say where this source's history goes: set archive here, or at the top of the file"))
	}
	if slices.ContainsFunc(f.Sources[:i], func(other Source) bool { return other.Name == s.Name }) {
		f.add(path+".name", fmt.Errorf("another source is named %q: give each its own name", s.Name))
	}
	first := map[model.TableName]string{}
	for j := range s.Policies {
		p, path := &s.Policies[j], fmt.Sprintf("%s.policies[%d]", path, j)
		f.policy(p, path)
		if earlier, taken := first[p.Name()]; taken && p.Name().Name != "" {
			f.add(path+".table", fmt.Errorf("%s already has a policy, on line %d: a table has only one", p.Name(), f.lines[earlier]))
		}
		first[p.Name()] = path
	}
}

func (f *faults) policy(p *Policy, path string) {
	f.add(path, p.Validate())
	p.Position = f.position(path)
	for _, k := range keysOf(reflect.TypeFor[Policy]()) {
		if _, written := f.lines[path+"."+k.name]; written {
			p.Keys = append(p.Keys, k.name)
		}
	}
	if p.TierAfter != "" && f.ObjectStore == nil {
		f.add(path+".tier_after", errors.New("tiering needs an object_store at the top of the file"))
	}
}

func (f *faults) cluster() {
	c := f.Cluster
	if c == nil {
		return
	}
	f.add("cluster.node", model.CheckLabel(c.Node))
	f.add("cluster.listen", CheckAddress(c.Listen))
	if c.Advertise != "" {
		f.add("cluster.advertise", CheckAddress(c.Advertise))
	}
	for i, peer := range c.Peers {
		f.add(fmt.Sprintf("cluster.peers[%d]", i), CheckAddress(peer))
	}
	if c.Secret == "" {
		f.add("cluster.secret", errors.New("set the same long random text on every node, such as the output of `openssl rand -hex 32`"))
	}
}

func (f *faults) objectStore() {
	if f.ObjectStore == nil {
		return
	}
	if u, err := url.Parse(f.ObjectStore.URL); err != nil || (u.Scheme != "s3" || u.Host == "") && (u.Scheme != "file" || u.Path == "") {
		f.add("object_store.url", errors.New("write s3://bucket/prefix or file:///folder"))
	}
}

func (f *faults) log() {
	if f.Log.Format = strings.ToLower(cmp.Or(f.Log.Format, "text")); f.Log.Format != "text" && f.Log.Format != "json" {
		f.add("log.format", errors.New("write text or json"))
	}
	if _, err := f.Log.Threshold(); err != nil {
		f.add("log.level", errors.New("write debug, info, warn or error"))
	}
}

// Threshold is the least level that is logged.
func (l Log) Threshold() (level slog.Level, err error) {
	err = level.UnmarshalText([]byte(strings.TrimSuffix(strings.ToLower(cmp.Or(l.Level, "info")), "ing")))
	return level, err
}

func checkURL(text string) error {
	if text == "" {
		return nil
	}
	_, err := pg.Plain(text)
	return err
}

// CheckAddress refuses what is not host:port.
func CheckAddress(address string) error {
	_, port, err := net.SplitHostPort(address)
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil {
		return fmt.Errorf("%.80q is not an address: write host:port, such as 127.0.0.1:8080", address)
	}
	return nil
}
