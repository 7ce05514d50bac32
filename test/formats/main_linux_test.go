// Package formats_test checks every way of printing, saving and comparing traces.
package formats_test

import (
	"bytes"
	"encoding/csv"
	"encoding/xml"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

func TestMain(m *testing.M) { labtest.Main(m) }

var formats = []string{"text", "json", "csv", "dot", "html"}

// released holds traces that commit 6204113 saved, and the folder beside it those
// of 8ef9c9a. They are never regenerated.
const released = "testdata/6204113/"

// run runs a program that sends no packets.
func run(t *testing.T, stdin, program string, args ...string) labtest.Output {
	t.Helper()
	testenv.NeedProgram(t, program)
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return labtest.Output{Stdout: stdout.String(), Stderr: stderr.String(), Status: cmd.ProcessState.ExitCode()}
}

// output returns what a program printed, which must have had no complaint.
func output(t *testing.T, stdin, program string, args ...string) string {
	t.Helper()
	out := run(t, stdin, program, args...)
	if out.Status != 0 || out.Stderr != "" {
		t.Fatalf("%s %q: status %d: %s", program, args, out.Status, out.Stderr)
	}
	return out.Stdout
}

func show(t *testing.T, saved, format string) string {
	t.Helper()
	return output(t, saved, labtest.Program, "show", "-e", "--format", format, "-")
}

func read(t *testing.T, file string) string {
	t.Helper()
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func save(t *testing.T, name, text string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return file
}

// table parses CSV into rows by column name.
func table(t *testing.T, text string) (rows []map[string]string) {
	t.Helper()
	records, err := csv.NewReader(strings.NewReader(text)).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	for _, record := range records[1:] {
		row := map[string]string{}
		for i, column := range records[0] {
			row[column] = record[i]
		}
		rows = append(rows, row)
	}
	return rows
}

// drawn has Graphviz draw one graph, and returns the SVG's words and its elements.
func drawn(t *testing.T, dot string) (text string, elements map[string]int) {
	t.Helper()
	d := xml.NewDecoder(strings.NewReader(output(t, dot, "dot", "-Tsvg")))
	var b strings.Builder
	for elements = map[string]int{}; ; {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return b.String(), elements
		} else if err != nil {
			t.Fatal(err)
		}
		switch token := token.(type) {
		case xml.CharData:
			b.Write(token)
		case xml.StartElement:
			elements[token.Name.Local]++
			for _, a := range token.Attr {
				if a.Name.Local == "title" {
					b.WriteString(a.Value + "\n")
				}
			}
		}
	}
}
