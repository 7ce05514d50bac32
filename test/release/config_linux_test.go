package release_test

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/token"
)

func TestShippedConfiguration(t *testing.T) {
	t.Parallel()
	raw, err := os.ReadFile(top + "/packaging/whichhop.toml")
	must(t, err)
	shipped, folder := string(raw), t.TempDir()
	must(t, token.WriteKey(filepath.Join(folder, "noc.key")))
	load := func(text string) (*policy.Policy, error) {
		file := filepath.Join(folder, "whichhop.toml")
		must(t, os.WriteFile(file, []byte(text), 0o600))
		return policy.Load(file)
	}
	empty, err := load("")
	must(t, err)
	if p, err := load(shipped); err != nil || !reflect.DeepEqual(p, empty) {
		t.Errorf("it differs from an empty file: %+v, %v", p, err)
	}

	active := regexp.MustCompile(`(?m)^#([a-z\[])`).ReplaceAllString(shipped, "$1")
	p, err := load(active)
	must(t, err)
	// These are defaults that the policy keeps as zero.
	p.Rules, p.Probe.Interfaces, p.Wire.MultipathClass, p.Wire.UnderlayClass, p.MaxQuote, p.MarkMask = nil, nil, 0, 0, 0, 0
	if !reflect.DeepEqual(p, empty) {
		t.Errorf("the values shown are not the defaults:\n%+v\n%+v", p, empty)
	}

	// The error for an unknown key lists the known ones.
	known := func(section string) []string {
		_, err := load(section + "\nunheard_of = 1")
		_, list, _ := strings.Cut(err.Error(), "expected one of ")
		return strings.Split(list, ", ")
	}
	for _, section := range known("") {
		_, rest, _ := strings.Cut(active, "\n"+section+"\n")
		rest, _, _ = strings.Cut(rest, "\n[")
		if missing := slices.DeleteFunc(known(section), func(key string) bool { return strings.Contains(rest, "\n"+key+" = ") }); len(missing) > 0 {
			t.Errorf("packaging/whichhop.toml lacks %q in %s", missing, section)
		}
	}
}
