package formats_test

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/internal/cli"
	"github.com/whichhop/whichhop/internal/lab/labtest"
)

var longFlag = regexp.MustCompile(` --([a-z][a-z-]*)`)

func TestEveryCommandHasExamples(t *testing.T) {
	t.Parallel()
	var check func(*cobra.Command)
	check = func(c *cobra.Command) {
		if c.Name() == "help" || c.Name() == "completion" { // cobra's own
			return
		}
		help := output(t, "", labtest.Program, append(strings.Fields(c.CommandPath())[1:], "--help")...)
		_, examples, _ := strings.Cut(help, "\nExamples:\n")
		if examples, _, _ = strings.Cut(examples, "\nFlags:"); !strings.Contains(examples, c.CommandPath()+" ") {
			t.Errorf("%s has no example:\n%s", c.CommandPath(), help)
		}
		for _, call := range regexp.MustCompile(c.CommandPath()+` [^|#\n]*`).FindAllString(examples, -1) {
			call, _, _ = strings.Cut(call, " -- ")
			for _, flag := range longFlag.FindAllStringSubmatch(call, -1) {
				if c.HasParent() && c.Flag(flag[1]) == nil {
					t.Errorf("the example %q has an unknown flag", call)
				}
			}
		}
		for _, child := range c.Commands() {
			check(child)
		}
	}
	check(cli.Root())
}

// TestBashCompletes calls the function that bash would at a Tab.
func TestBashCompletes(t *testing.T) {
	t.Parallel()
	const script = `PATH=$1:$PATH
		source /usr/share/bash-completion/bash_completion || exit
		source <(whichhop completion bash)
		COMP_LINE=$2 COMP_POINT=${#2}
		read -ra COMP_WORDS <<<"$2"
		COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
		function=$(complete -p whichhop | sed 's/.* -F \([^ ]*\) .*/\1/')
		$function 2>/dev/null
		echo "${COMPREPLY[@]}"`
	for line, want := range map[string]string{
		"whichhop sho":              "show",
		"whichhop trace --format h": "html",
		"whichhop show --format c":  "csv",
		"whichhop diff --form":      "--format",
		"whichhop demo broken":      "broken-overlay",
	} {
		if got := output(t, "", "bash", "-c", script, "bash", filepath.Dir(labtest.Program), line); got != want+"\n" {
			t.Errorf("%q completes to %q", line, got)
		}
	}
	output(t, output(t, "", labtest.Program, "completion", "zsh"), "zsh", "-n")
}
