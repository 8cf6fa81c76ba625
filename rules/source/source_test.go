package source

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func inUTF16(text string, bigEndian bool) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		if bigEndian {
			unit = unit<<8 | unit>>8
		}
		out = append(out, byte(unit), byte(unit>>8))
	}
	return string(out)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "josé cpu a\nbob cpu b\n"
	for name, saved := range map[string]string{
		"CRLF":                "josé cpu a\r\nbob cpu b\r\n",
		"CR":                  "josé cpu a\rbob cpu b\r",
		"byte-order mark":     "\ufeff" + clean,
		"two files joined":    "\ufeffjosé cpu a\n\ufeffbob cpu b\n",
		"UTF-16LE":            inUTF16("\ufeff"+clean, false),
		"UTF-16BE":            inUTF16("\ufeff"+clean, true),
		"non-breaking spaces": "josé\u00a0cpu\u202fa\nbob\u3000cpu b\n",
		"zero-width space":    "josé cpu a\u200b\nbob cpu b\n\x1a",
	} {
		var ds Diagnostics
		if got := Decode("f", []byte(saved), &ds); got.Text != clean || len(ds) > 0 {
			t.Errorf("%s: %q %v", name, got.Text, ds)
		}
	}
}

func TestUTF16WithoutAMarkIsNotGuessed(t *testing.T) {
	for _, bigEndian := range []bool{false, true} {
		var ds Diagnostics
		file := Decode("f", []byte(inUTF16("bob cpu b\n", bigEndian)), &ds)
		if file.Text != "" || ds.String() != "f: not a text file (it has NUL bytes); save it as UTF-8\n" {
			t.Errorf("%q\n%s", file.Text, ds)
		}
	}
}

func TestAmbiguousTextIsRefusedByLine(t *testing.T) {
	var ds Diagnostics
	file := Decode("f", []byte("a # caf\xe9\njos\xe9 cpu x\n“b”\nc\x07\n"+strings.Repeat("x", MaxLineBytes+1)+"\nlast"), &ds)
	want := `f:2:4: byte 0xe9 is not UTF-8, and its code page is unknown; save the file as UTF-8
f:3:1: typographic quote “; use a plain "
f:4:2: control character U+0007
f:5: line is longer than 16384 bytes
`
	if ds.String() != want || file.Text != "a # caf\xe9\n\n\n\n\nlast" {
		t.Errorf("%q\n%s", file.Text, ds)
	}
}

func TestLoad(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"b.conf", "a", "a~", "c.rpmsave", "d.conf.dpkg-old", ".hidden"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(name), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	var ds Diagnostics
	files := Load("", []string{dir + "/absent", dir}, &ds)
	if len(files) != 2 || files[0].Text != "a" || files[1].Text != "b.conf" || len(ds) != 4 || ds.Has(Error) || ds.Has(Warning) {
		t.Errorf("%v\n%s", files, ds)
	}
	for named, want := range map[string]string{dir + "/absent": "cannot read: no such file or directory", "/dev/zero": "file is larger than 16 MiB"} {
		ds = nil
		if Load(named, nil, &ds); ds.String() != named+": "+want+"\n" {
			t.Errorf("%s: %s", named, ds)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("a \"#\" b # \xe9\r\n"))
	f.Add([]byte(inUTF16("\ufeffa\n", true)))
	f.Fuzz(func(t *testing.T, data []byte) {
		for line := range strings.SplitSeq(Decode("f", data, new(Diagnostics)).Text, "\n") {
			if code, _, _ := strings.Cut(line, "#"); !utf8.ValidString(code) || strings.ContainsAny(line, "\x00\r") {
				t.Errorf("%q came through", line)
			}
		}
	})
}
