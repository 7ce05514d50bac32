package formats_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// TestOneSignalEndsAStuckCommand gives each command a pipe that is opened and never written.
func TestOneSignalEndsAStuckCommand(t *testing.T) {
	t.Parallel()
	var commands []*exec.Cmd
	for _, line := range []string{"show PIPE", "diff PIPE -", "decode PIPE", "serve --check --config PIPE", "explain --config PIPE 10.1.0.1", "lab PIPE", "trace --targets PIPE --token-file PIPE"} {
		for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
			pipe := filepath.Join(t.TempDir(), "pipe")
			must(t, syscall.Mkfifo(pipe, 0o600))
			cmd := exec.CommandContext(t.Context(), labtest.Program, strings.Fields(strings.ReplaceAll(line, "PIPE", pipe))...)
			must(t, cmd.Start())
			writer, err := os.OpenFile(pipe, os.O_WRONLY, 0) // returns once the command has opened it
			must(t, err)
			t.Cleanup(func() { writer.Close() })
			must(t, cmd.Process.Signal(signal))
			commands = append(commands, cmd)
		}
	}
	for _, cmd := range commands {
		if err := cmd.Wait(); err == nil {
			t.Errorf("%s claimed success", cmd)
		}
	}
}
