package socket

import (
	"errors"
	"os"
	"strings"
	"testing"
)

func TestWhatASystemLacksSaysWhatToDo(t *testing.T) {
	for _, c := range []struct {
		system system
		config Config
		want   string
	}{
		{darwinSystem, Config{Protocol: TCP, Interface: "en0", TrafficClass: 184}, ""},
		{darwinSystem, Config{Mark: 1}, "source address"},
		{freeBSDSystem, Config{Protocol: TCP, TrafficClass: 184}, ""},
		{freeBSDSystem, Config{Interface: "em0"}, "setfib"},
		{freeBSDSystem, Config{Mark: 1}, "leave out the mark"},
		{windowsSystem, Config{Protocol: ICMP, Interface: "Wi-Fi", DontFragment: true}, ""},
		{windowsSystem, Config{Protocol: TCP}, "use udp or icmp"},
		{windowsSystem, Config{TrafficClass: 184}, "leave it out"},
		{windowsSystem, Config{Mark: 1}, "leave out the mark"},
	} {
		if got := c.system.lacks(&c.config); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s, %+v: %q", c.system.name, c.config, got)
		}
	}
}

func TestAMissingPrivilegeSaysHowToGetIt(t *testing.T) {
	for want, err := range map[string]error{
		"on macOS, tcp probes need raw sockets: run it with sudo, or use udp or icmp probes": darwinSystem.denied(&Config{Protocol: TCP}),
		"on macOS, PROBE needs raw sockets: run it with sudo":                                darwinSystem.denied(&Config{Protocol: ICMP, ExtendedEcho: true}),
		"on FreeBSD, tracing needs raw sockets: run it as root":                              freeBSDSystem.denied(&Config{Protocol: TCP}),
	} {
		if err.Error() != want || !errors.Is(err, os.ErrPermission) {
			t.Errorf("%q, want %q", err, want)
		}
	}
}
