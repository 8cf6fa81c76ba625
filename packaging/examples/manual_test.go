package examples

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

func TestTheManualShowsTheFilesThatAreTested(t *testing.T) {
	manual, err := os.ReadFile("../../docs/examples.md")
	paths, _ := filepath.Glob("*/*.conf")
	if err != nil || len(paths) == 0 {
		t.Fatal(err, paths)
	}
	for _, path := range paths {
		if text, err := os.ReadFile(path); err != nil || !bytes.Contains(manual, []byte("```\n"+string(text)+"```\n")) {
			t.Errorf("docs/examples.md does not show %s as it is (%v)", path, err)
		}
	}
}
