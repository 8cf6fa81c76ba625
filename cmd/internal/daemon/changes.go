package daemon

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"corral/loader/hierarchy"
	"corral/rules"
	"corral/rules/cgconfig"
	"corral/rules/rctl"
	"corral/rules/source"
)

// DryRunResult is the output of `corral reload --json`.
type DryRunResult struct {
	Changed     bool               `json:"changed"`
	Changes     []string           `json:"changes"`
	Diagnostics source.Diagnostics `json:"diagnostics"`
}

// dryRunReload reports what a reload would, and what it would change.
func (d *daemon) dryRunReload() DryRunResult {
	d.changing.Lock()
	defer d.changing.Unlock()
	ds, changes := source.Diagnostics{}, []string{}
	if old, next := d.files.Load(), d.read(&ds); !ds.Has(source.Error) {
		d.checkAhead(next, &ds)
		tree := hierarchy.NewManager(hierarchy.Options{Root: d.CgroupRoot, DryRun: true})
		if ds = append(ds, tree.Apply(next.Tree)...); !ds.Has(source.Error) {
			changes = append(changes, slices.Concat(
				ruleChanges(old.Rules, next.Rules), differences("cgconfig.conf", blocksOf(old.Tree), blocksOf(next.Tree)), tree.Changes(),
				differences("rctl.conf", limitsOf(old, d.limits.Rules.InForce()), limitsOf(next, d.limits.Rules.WouldApply(next.Limits))),
			)...)
		}
	}
	ds.Sort()
	return DryRunResult{len(changes) > 0, changes, ds}
}

// line is what makes two the same, and how to show one.
type line struct{ key, text string }

func missingFrom(others []line) func(line) bool {
	keys := map[string]bool{}
	for _, l := range others {
		keys[l.key] = true
	}
	return func(l line) bool { return !keys[l.key] }
}

func differences(file string, old, next []line) (changes []string) {
	list := func(verb string, lines []line, isWanted func(line) bool) {
		for _, l := range lines {
			if isWanted(l) {
				changes = append(changes, fmt.Sprintf("%s: %s %s", file, verb, l.text))
			}
		}
	}
	list("remove", old, missingFrom(next))
	list("add", next, missingFrom(old))
	return changes
}

// ruleChanges minds the order too, since the first rule that matches wins.
func ruleChanges(oldSet, nextSet rules.Set) []string {
	linesOf := func(set rules.Set) (lines []line) {
		for _, rule := range set {
			lines = append(lines, line{rule.String(), rule.OneLine()})
		}
		return lines
	}
	old, next := linesOf(oldSet), linesOf(nextSet)
	changes, isGone, isNew := differences("cgrules.conf", old, next), missingFrom(next), missingFrom(old)
	if !slices.Equal(slices.DeleteFunc(old, isGone), slices.DeleteFunc(next, isNew)) {
		changes = append(changes, "cgrules.conf: change the order of the rules")
	}
	return changes
}

func blocksOf(tree *cgconfig.Config) (lines []line) {
	for block := range strings.SplitAfterSeq(tree.String(), "\n}\n") {
		if text := strings.Join(strings.Fields(block), " "); text != "" {
			lines = append(lines, line{text, text})
		}
	}
	return lines
}

// limitsOf names users as the files do, and adds the files' rules that the database does not have.
func limitsOf(files *Files, inDatabase []rctl.Rule) (lines []line) {
	texts := map[rctl.Rule]string{}
	for _, r := range files.Limits {
		if texts[r.Rule] = r.Text; r.Rule.Subject.Kind == rctl.Process {
			inDatabase = append(inDatabase, r.Rule)
		}
	}
	for _, rule := range inDatabase {
		lines = append(lines, line{rule.String(), cmp.Or(texts[rule], rule.String())})
	}
	for _, r := range files.Awaiting {
		lines = append(lines, line{r.Text, r.Text})
	}
	return lines
}

// pending says of each language whether its files have been edited since they were loaded. It parses nothing, and
// so never waits for NSS.
func (d *daemon) pending() map[string]bool {
	files := d.files.Load()
	isEdited := func(loaded []source.File, named string, defaults []string) bool {
		var ds source.Diagnostics
		return !slices.Equal(wordsOf(loaded), wordsOf(source.Load(named, defaults, &ds))) || ds.Has(source.Error)
	}
	paths := d.paths(files.cgred)
	return map[string]bool{
		"cgrules.conf":  isEdited(files.Texts.Rules, paths.Rules, rules.DefaultPaths),
		"cgconfig.conf": isEdited(files.Texts.Config, paths.Config, cgconfig.DefaultPaths),
		"rctl.conf":     isEdited(files.Texts.Limits, paths.Limits, rctl.DefaultPaths),
	}
}

// wordsOf leaves out blanks and comments. After a quote, a # may be neither.
func wordsOf(files []source.File) (lines []string) {
	for _, file := range files {
		for text := range strings.Lines(file.Text) {
			if code, _, _ := strings.Cut(text, "#"); !strings.Contains(code, `"`) {
				text = code
			}
			if words := strings.Fields(text); len(words) > 0 {
				lines = append(lines, strings.Join(words, " "))
			}
		}
	}
	return lines
}
