package setup

import (
	"io/fs"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

func TestChoose(t *testing.T) {
	const strict = Discerns | Drops
	for name, c := range map[string]struct {
		change  func(*Host, *policy.Policy)
		mode    Mode
		hazards string
		mask    uint32
	}{
		"plain":                    {func(*Host, *policy.Policy) {}, Exact, "", 0x00F00000},
		"NAT":                      {func(h *Host, _ *policy.Policy) { h.Firewall.NAT, h.Firewall.SourceNAT = true, true }, Exact, "", 0x00F00000},
		"a stateless filter":       {func(h *Host, _ *policy.Policy) { h.Firewall.Output = Drops | Marks }, Exact, "", 0x00F00000},
		"a stateful filter":        {func(h *Host, _ *policy.Policy) { h.Firewall.Output = strict }, Careful, "firewall", 0x00F00000},
		"a dropped reply":          {func(h *Host, _ *policy.Policy) { h.DroppedReplies = 1 }, Careful, "firewall", 0x00F00000},
		"and no queue":             {func(h *Host, _ *policy.Policy) { h.Firewall.Output, h.Features.Queues = strict, false }, Passive, "firewall queue", 0x00F00000},
		"marks that no rule reads": {func(h *Host, _ *policy.Policy) { h.Firewall.Output = Discerns | Marks }, Exact, "", 0x00F00000},
		"connection marks":         {func(h *Host, _ *policy.Policy) { h.Firewall.Output, h.State.Rules.Marks = Discerns|Marks, 0xFF }, Careful, "connmark", 0x00F00000},
		"IPsec":                    {func(h *Host, _ *policy.Policy) { h.IPsec = AnyIPsec }, Careful, "ipsec", 0x00F00000},
		"a chip":                   {func(_ *Host, p *policy.Policy) { p.Forwarding = policy.ByHardware }, Careful, "hardware", 0x00F00000},
		"a user namespace":         {func(h *Host, _ *policy.Policy) { h.Features.Rewrites = false }, Careful, "rewrite", 0},
		"Tailscale":                {func(h *Host, _ *policy.Policy) { h.State.Rules.Marks = 0xFF0000 }, Exact, "", 0x0F000000},
		"scattered free bits":      {func(h *Host, _ *policy.Policy) { h.State.Rules.Marks = 0xEEEEEEEE }, Exact, "", 0x11110000},
		"no free bit":              {func(h *Host, _ *policy.Policy) { h.State.Rules.Marks = 0xFFFFFFFF }, Careful, "marks", 0},
		"a mask that is set":       {func(h *Host, p *policy.Policy) { h.State.Rules.Marks, p.MarkMask = 0xFF0000, 0xF00000 }, Careful, "marks", 0},
		"a rule for the user":      {func(h *Host, _ *policy.Policy) { h.State.Rules.Users = [][2]uint32{{900, 999}} }, Passive, "user", 0x00F00000},
		"a rule for others":        {func(h *Host, _ *policy.Policy) { h.State.Rules.Users = [][2]uint32{{1000, 1999}} }, Exact, "", 0x00F00000},
	} {
		h, p := Host{State: netstate.NewState(), Features: Features{Rewrites: true, Queues: true}, User: 998}, &policy.Policy{}
		c.change(&h, p)
		s := Choose(p, h)
		var hazards []string
		for _, h := range s.Hazards {
			hazards = append(hazards, h.Name)
		}
		if s.Mode != c.mode || strings.Join(hazards, " ") != c.hazards || s.MarkMask != c.mask || s.Trial != (c.hazards == "firewall") || (s.Mend() == "") != (s.Mode == Exact) {
			t.Errorf("%s: %s for %q, with mark bits %#x, trial %t and the mend %q", name, s.Mode, hazards, s.MarkMask, s.Trial, s.Mend())
		}
	}
}

// unreadable is /proc as a user other than root sees it.
type unreadable struct{ files fstest.MapFS }

func (u unreadable) Open(name string) (fs.File, error) {
	if u.files[name] != nil && strings.HasPrefix(name, "net/") {
		return nil, fs.ErrPermission
	}
	return u.files.Open(name)
}

func TestLegacyTablesThatCannotBeReadCountAsPresent(t *testing.T) {
	proc := func(names, modules string) fstest.MapFS {
		return fstest.MapFS{"net/ip_tables_names": {Data: []byte(names)}, "modules": {Data: []byte(modules)}}
	}
	for name, c := range map[string]struct {
		proc   fs.FS
		tables []string
		unread bool
	}{
		"no iptables":      {unreadable{}, nil, false},
		"as root":          {proc("nat\nfilter\n", ""), []string{"filter", "nat"}, false},
		"built in":         {unreadable{proc("", "veth 36864 0\n")}, []string{"filter", "mangle", "nat", "raw", "security"}, true},
		"a module alone":   {unreadable{proc("", "x_tables 61440 1 ip_tables,\nip_tables 36864 0 -\n")}, nil, false},
		"a table's module": {unreadable{proc("", "iptable_nat 16384 0 -\nip_tables 36864 1 iptable_nat,\n")}, []string{"nat"}, true},
	} {
		if tables, unread := legacyTables(c.proc); !slices.Equal(tables, c.tables) || (unread != "") != c.unread {
			t.Errorf("%s: %q, %q", name, tables, unread)
		}
	}
}
