//go:build manual

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// These pages of the manual are file formats, and those are what an operator needs on the server.
var (
	formatTopics   = []string{"cgrules", "cgconfig", "rctl"}
	overviewTopics = []string{"tutorial", "symptoms", "commands", "history", "actions", "resources", "systemd", "tools", "metrics", "examples", "kernels", "security"}
)

func topicPages() []string { return slices.Concat(formatTopics, overviewTopics) }

// pageOf returns "" for a topic that has no man page.
func pageOf(topic string) (name, section string) {
	switch {
	case topic == "corral":
		return topic, "8"
	case slices.Contains(formatTopics, topic):
		return topic + ".conf", "5"
	case slices.Contains(overviewTopics, topic):
		return "corral-" + topic, "7"
	}
	return "", ""
}

func referenceTo(topic string) string {
	name, section := pageOf(topic)
	return fmt.Sprintf("**%s**(%s)", name, section)
}

func (m manual) writeTopicPages() error {
	for _, topic := range topicPages() {
		title, body, err := m.readTopic(topic)
		if err == nil {
			name, section := pageOf(topic)
			err = m.writePage(name, section, title, "# DESCRIPTION\n"+body+"\n# SEE ALSO\n**corral**(8)\n")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

var (
	markdownTable   = regexp.MustCompile(`(?m)^(\|.*\n)+`)
	markdownLink    = regexp.MustCompile(`\[([^\]]+)\]\(([^)#]*)[^)]*\)`)
	markdownHeading = regexp.MustCompile(`(?m)^## .*`)
)

func (m manual) readTopic(topic string) (title, body string, err error) {
	page, err := os.ReadFile(filepath.Join(m.docs, topic+".md"))
	title, body, _ = strings.Cut(strings.TrimPrefix(string(page), "# "), "\n")
	body = markdownLink.ReplaceAllStringFunc(body, func(link string) string {
		parts := markdownLink.FindStringSubmatch(link)
		words, target := parts[1], strings.TrimSuffix(parts[2], ".md")
		switch name, _ := pageOf(target); {
		case name == "" || target == topic:
			return strings.TrimSuffix(words, ".md")
		case words == name || words == parts[2]:
			return referenceTo(target)
		}
		return fmt.Sprintf("%s (see %s)", words, referenceTo(target))
	})
	body = markdownHeading.ReplaceAllStringFunc(body, func(heading string) string {
		// A command or a path keeps its case.
		if strings.ContainsAny(heading, "/`") || heading == strings.ToLower(heading) {
			return heading[1:]
		}
		return strings.ToUpper(heading[1:])
	})
	return title, tablesAsLists(body), err
}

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
				cell := strings.TrimRight(strings.TrimSpace(cells[i]), " |.")
				if cell != "" && len(headings) == 2 {
					parts = append(parts, cell+".")
				} else if cell != "" {
					parts = append(parts, fmt.Sprintf("%s: %s.", strings.TrimSpace(headings[i]), cell))
				}
			}
			fmt.Fprintf(&list, "%s\n: %s\n\n", strings.TrimSpace(cells[0]), strings.Join(parts, " "))
		}
		return list.String()
	})
}
