package deploy_test

import (
	"path"
	"reflect"
	"slices"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/pgstow/pgstow/test/pgtest"
)

type packagedFile struct {
	Src, Dst, Type, Packager string
	Info                     struct{ Mode int } `yaml:"file_info"`
}

type packageContents struct {
	Contents []packagedFile
	Scripts  map[string]string
}

// normalized leaves out what the two tools do differently: GoReleaser adds the binary itself, and each has its own work folder.
func (p packageContents) normalized() packageContents {
	p.Contents = slices.DeleteFunc(p.Contents, func(file packagedFile) bool { return file.Dst == "/usr/bin/pgstow" })
	for i := range p.Contents {
		p.Contents[i].Src = path.Base(p.Contents[i].Src)
	}
	return p
}

func TestAReleaseHasThePackagesThatCIInstalls(t *testing.T) {
	var tested packageContents
	var release struct{ Nfpms []packageContents }
	pgtest.Must(t, yaml.Unmarshal([]byte(pgtest.ReadFile(t, "package/nfpm.yaml")), &tested))
	pgtest.Must(t, yaml.Unmarshal([]byte(pgtest.ReadFile(t, "../.goreleaser.yaml")), &release))
	if got, want := release.Nfpms[0].normalized(), tested.normalized(); len(want.Contents) == 0 || !reflect.DeepEqual(got, want) {
		t.Errorf(".goreleaser.yaml packages\n%+v\nand nfpm.yaml\n%+v", got, want)
	}
}
