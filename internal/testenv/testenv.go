// Package testenv skips a test that this machine cannot run. With CI=true it
// fails the test instead.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Skip ends the test for the reason given.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal("cannot skip with CI=true: " + reason)
	}
	t.Skip(reason)
}

// NeedProgram skips unless the programs are installed.
func NeedProgram(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Skip(t, name+" is not installed: scripts/test installs it")
		}
	}
}

// Captures returns the folder of public captures beside the checkout.
func Captures(t testing.TB) string {
	t.Helper()
	module, _ := exec.Command("go", "env", "GOMOD").Output() // if it fails, the folder is not found
	dir := filepath.Join(filepath.Dir(string(module)), "../shared/captures")
	if _, err := os.Stat(dir); err != nil {
		Skip(t, "the public captures are not in ../shared/captures")
	}
	return dir
}
