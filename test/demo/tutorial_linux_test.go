package demo_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// step is a command of a page, and the lines that the page shows beneath it.
type step struct {
	command string
	shown   []string
}

var (
	fenced = regexp.MustCompile("(?s)(?:Save this as `([^`]+)`:\n\n)?```(\\w*)\n(.*?)```")
	// Times, counts of probes, ports and estimates differ from run to run.
	roundTrips = regexp.MustCompile(`( +[\d.]+){3} ms$`)
	varying    = regexp.MustCompile(`^\(?\d[\d,.%-]*\)?[,;]?$`)
	ipv4       = regexp.MustCompile(`\d+\.\d+\.\d+\.\d+`)
)

func stepsOf(page string) (steps []step) {
	for _, block := range fenced.FindAllStringSubmatch(page, -1) {
		file, language, text := block[1], block[2], block[3]
		if file != "" {
			steps = append(steps, step{command: "cat >" + file + " <<'END'\n" + text + "END"})
		}
		for line := range strings.Lines(text) {
			if command, ok := strings.CutPrefix(line, "$ "); ok {
				steps = append(steps, step{command: strings.TrimSpace(command)})
			} else if language == "console" {
				steps[len(steps)-1].shown = append(steps[len(steps)-1].shown, strings.TrimSpace(line))
			}
		}
	}
	return steps
}

// lacks returns a line of the page that the output does not have, or "".
func (s step) lacks(output string) string {
	for _, line := range s.shown {
		words := strings.Fields(roundTrips.ReplaceAllString(line, ""))
		for i, word := range words {
			counted := i+1 < len(words) && (strings.HasPrefix(words[i+1], "probes") || words[i+1] == "of")
			switch {
			case word == "...":
				words[i] = ""
			case varying.MatchString(word) && !ipv4.MatchString(word) && (len(word) > 2 || counted):
				words[i] = `\S+`
			default:
				words[i] = regexp.QuoteMeta(word)
			}
		}
		if !regexp.MustCompile(strings.Join(slices.DeleteFunc(words, func(w string) bool { return w == "" }), `\s+`)).MatchString(output) {
			return line
		}
	}
	return ""
}

// TestTutorial types each command of the tutorial into one shell, and expects what the page shows.
func TestTutorial(t *testing.T) {
	t.Parallel()
	labtest.NeedRoot(t)
	page, err := os.ReadFile("../../docs/tutorial.md")
	if err != nil {
		t.Fatal(err)
	}
	steps := stepsOf(string(page))
	if len(steps) < 15 {
		t.Fatalf("only %d steps were found", len(steps))
	}
	// The program is installed into a folder of the test's own, and the test is root already.
	built, installed := t.TempDir(), t.TempDir()
	here := strings.NewReplacer("/tmp/whichhop", built+"/whichhop", "/usr/local/bin", installed, "sudo ", "")

	// Bash reads a pipe byte by byte, so the lab's shell gets the lines that follow its start.
	shell := as(t, root, "bash")
	shell.Dir, shell.Env = "../..", append(os.Environ(), "SHELL=bash", "TMPDIR="+t.TempDir(), "PATH="+installed+":"+os.Getenv("PATH"))
	keyboard, _ := shell.StdinPipe()
	screen, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	shell.Stdout, shell.Stderr = w, w
	if err := shell.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) // it has ended, unless the test failed
		_ = shell.Wait()
	})
	w.Close()
	if err := screen.SetReadDeadline(time.Now().Add(5 * time.Minute)); err != nil {
		t.Fatal(err)
	}

	lines := bufio.NewReader(screen)
	for _, s := range steps {
		fmt.Fprintf(keyboard, "%s\necho \"status $?\"\n", here.Replace(s.command))
		var output, status string
		for status == "" || strings.HasSuffix(s.command, "&") && s.lacks(output) != "" {
			line, err := lines.ReadString('\n')
			if err != nil {
				t.Fatalf("$ %s\n%s%v", s.command, output, err)
			}
			if output += line; strings.HasPrefix(line, "status ") {
				status = line
			}
		}
		findsFault := strings.HasPrefix(s.command, "whichhop diff") || strings.HasPrefix(s.command, "whichhop locate")
		if lacking := s.lacks(output); lacking != "" || status != map[bool]string{false: "status 0\n", true: "status 1\n"}[findsFault] {
			t.Fatalf("$ %s\n%sThe page has: %s", s.command, output, lacking)
		}
	}
	keyboard.Close()
	if _, err := io.ReadAll(lines); err != nil { // the daemons hold the pipe open while they live
		t.Errorf("something outlived the lab: %v", err)
	}
}
