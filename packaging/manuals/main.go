// Command manuals writes the man pages and shell completions beneath a folder
// that stands for /usr/share.
package main

import (
	"cmp"
	"errors"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/whichhop/whichhop/internal/cli"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: manuals FOLDER")
	}
	if err := write(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func write(share string) error {
	root := cli.Root()
	for file, generate := range map[string]func(string) error{
		"bash-completion/completions/whichhop":    func(f string) error { return root.GenBashCompletionFileV2(f, true) },
		"zsh/vendor-completions/_whichhop":        root.GenZshCompletionFile,
		"fish/vendor_completions.d/whichhop.fish": func(f string) error { return root.GenFishCompletionFile(f, true) },
	} {
		file = filepath.Join(share, file)
		if err := errors.Join(os.MkdirAll(filepath.Dir(file), 0o755), generate(file)); err != nil {
			return err
		}
	}
	pages := filepath.Join(share, "man/man1")
	asMarkdown(root)
	header := &doc.GenManHeader{Section: "1", Source: "whichhop", Manual: "whichhop manual"}
	return errors.Join(os.MkdirAll(pages, 0o755), doc.GenManTree(root, header, pages))
}

var markup = strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "<", `\<`, "[", `\[`, "`", "\\`")

// asMarkdown escapes the help, which is plain text that cobra takes for Markdown.
func asMarkdown(c *cobra.Command) {
	c.DisableAutoGenTag = true
	paragraphs := strings.Split(cmp.Or(c.Long, c.Short), "\n\n")
	for i, p := range paragraphs {
		if paragraphs[i] = markup.Replace(p); strings.HasPrefix(p, "\t") || strings.Contains("\n"+p, "\n  ") {
			paragraphs[i] = verbatim(p)
		}
	}
	// Cobra's own section, with its "[=false]", is left out for lack of flags.
	c.InitDefaultHelpFlag()
	c.Long = strings.Join(append(paragraphs, "# OPTIONS", options(c)), "\n\n")
	c.ResetFlags()
	c.Flags().Bool("help", false, "")
	c.Flags().Lookup("help").Hidden = true
	for _, child := range c.Commands() {
		asMarkdown(child)
	}
}

// options turns the table of --help into a list of definitions.
func options(c *cobra.Command) string {
	var b strings.Builder
	for line := range strings.Lines(c.Flags().FlagUsages()) {
		flag, usage, _ := strings.Cut(strings.TrimSpace(line), "  ")
		b.WriteString("**" + markup.Replace(flag) + "**\n: " + markup.Replace(strings.TrimSpace(usage)) + "\n\n")
	}
	return b.String()
}

func verbatim(text string) string { return "```\n" + strings.TrimRight(text, "\n") + "\n```" }
