package labtest

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/testenv"
)

// ServeAsTheUnit is [Lab.Serve] with the privileges that the systemd unit
// gives: a user other than root, two capabilities, and only the groups named.
func (l *Lab) ServeAsTheUnit(node, config string, groups ...int) *lab.Daemon {
	l.t.Helper()
	testenv.NeedProgram(l.t, "setpriv")
	list := "65534"
	for _, group := range groups {
		list += fmt.Sprint(",", group)
	}
	// Another process makes the copy that is run. A file written here may still be open in a child of a parallel test, and so be busy.
	script := filepath.Join(l.t.TempDir(), "unit")
	text := fmt.Sprintf("#!/bin/sh\nexec setpriv --reuid 65534 --regid 65534 --groups %s --no-new-privs --pdeathsig keep "+
		"--bounding-set=%s --inh-caps=%[2]s --ambient-caps=%[2]s %s \"$@\"\n", list, "-all,+net_admin,+net_raw", Program)
	if err := os.WriteFile(script+".text", []byte(text), 0o600); err != nil {
		l.t.Fatal(err)
	}
	if out := l.Run(node, "install", script+".text", script); out.Status != 0 {
		l.t.Fatal(out.Stderr)
	}
	d, err := l.Node(node).Serve(script, config)
	if err != nil {
		l.t.Fatal(err)
	}
	return d
}
