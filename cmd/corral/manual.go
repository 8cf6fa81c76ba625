//go:build manual

package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// `make install` builds this command. The tag keeps a Markdown parser out of the daemon.
func init() { commands = append(commands, newManualCommand) }

func newManualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual DOCS SHARE",
		Short:  "Write man pages and shell completions below SHARE",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			docs, share := args[0], args[1]
			root := commandNamed("corral")
			err := errors.Join(writeFormatPages(docs, share), writeCommandPages(root, share), writeCompletions(root, share))
			for _, command := range root.Commands() {
				if _, isTool := command.Annotations[toolAnnotation]; isTool {
					tool := commandNamed(command.Name())
					err = errors.Join(err, writeCommandPages(tool, share), writeCompletions(tool, share))
				}
			}
			return err
		},
	}
}

func writeCommandPages(command *cobra.Command, share string) error {
	dir := filepath.Join(share, "man/man8")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	command.DisableAutoGenTag = true
	return doc.GenManTree(command, &doc.GenManHeader{Section: "8", Source: "Corral " + version, Manual: "Corral"}, dir)
}

// writeFormatPages turns the manual's page on each file format into a man page.
func writeFormatPages(docs, share string) error {
	for _, format := range []string{"cgrules", "cgconfig", "rctl"} {
		page, err := os.ReadFile(filepath.Join(docs, format+".md"))
		if err != nil {
			return err
		}
		title, body, _ := strings.Cut(strings.TrimPrefix(string(page), "# "), "\n")
		text := fmt.Sprintf("%% \"%s.CONF\" 5 \"\" \"Corral %s\" Corral\n\n# NAME\n%s.conf - %s\n\n# DESCRIPTION\n%s",
			strings.ToUpper(format), version, format, title, tablesAsLists(body))
		if err := writeBelow(share, "man/man5/"+format+".conf.5", md2man.Render([]byte(text))); err != nil {
			return err
		}
	}
	return nil
}

var markdownTable = regexp.MustCompile(`(?m)^(\|.*\n)+`)

// tablesAsLists gives each row a paragraph, since these tables are too wide for a terminal.
func tablesAsLists(page string) string {
	cellsOf := func(row string) []string { return strings.Split(strings.Trim(row, "|"), " | ") }
	return markdownTable.ReplaceAllStringFunc(page, func(table string) string {
		rows := strings.Split(strings.TrimSpace(table), "\n")
		headings := cellsOf(rows[0])
		var list strings.Builder
		for _, row := range rows[min(2, len(rows)):] {
			cells := cellsOf(row)
			var parts []string
			for i := 1; i < min(len(cells), len(headings)); i++ {
				if cell := strings.TrimSpace(cells[i]); cell != "" && cell != "|" {
					parts = append(parts, fmt.Sprintf("%s: %s.", strings.TrimSpace(headings[i]), strings.TrimRight(cell, " |.")))
				}
			}
			fmt.Fprintf(&list, "%s\n: %s\n\n", strings.TrimSpace(cells[0]), strings.Join(parts, " "))
		}
		return list.String()
	})
}

func writeCompletions(command *cobra.Command, share string) error {
	var bash, zsh, fish bytes.Buffer
	name := command.Name()
	return errors.Join(
		command.GenBashCompletionV2(&bash, true), writeBelow(share, "bash-completion/completions/"+name, bash.Bytes()),
		command.GenZshCompletion(&zsh), writeBelow(share, "zsh/site-functions/_"+name, zsh.Bytes()),
		command.GenFishCompletion(&fish, true), writeBelow(share, "fish/vendor_completions.d/"+name+".fish", fish.Bytes()),
	)
}

func writeBelow(dir, name string, data []byte) error {
	path := filepath.Join(dir, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o644)
}
