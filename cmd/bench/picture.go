package main

import (
	"encoding/base64"
	"errors"
	"fmt"
	"html"
	"os"
	"os/exec"
	"regexp"
	"strings"
)

const (
	scene   = "cmd/bench/picture.sh"
	picture = "docs/top.svg"

	columns = 80
	// These are in pixels.
	fontSize, cellWidth, cellHeight, margin = 15, 9, 20, 16
)

var (
	screenLine = regexp.MustCompile(`\| screen (\S+)`)
	escape     = regexp.MustCompile(`\x1b\[[?\d;]*[A-Za-z]`)
	word       = regexp.MustCompile(`\S+`)

	// styles has the SVG attributes for each escape that top begins a line with.
	styles = map[string]string{
		"\x1b[1m":  ` fill="#ffffff" font-weight="bold"`,
		"\x1b[31m": ` fill="#ff7b72"`,
		"\x1b[33m": ` fill="#e3b341"`,
	}
)

// drawPicture draws docs/top.svg from a run of `corral top` in a guest.
func drawPicture() error {
	guest := exec.Command("go", "run", "-trimpath", "./cmd/guest", "-on", "systemd", "-sh", "bash "+scene+" 2>&1")
	guest.Stderr = os.Stderr
	output, err := guest.Output()
	found := screenLine.FindSubmatch(output)
	if err != nil || found == nil {
		return errors.Join(fmt.Errorf("the guest printed:\n%s", output), err)
	}
	sent, err := base64.StdEncoding.DecodeString(string(found[1]))
	if err != nil {
		return err
	}
	lines, err := lastFrame(string(sent))
	if err != nil {
		return err
	}
	return os.WriteFile(picture, []byte(drawFrame(lines)), 0o644)
}

// lastFrame relies on top's drawing the whole screen each time, from the home position.
func lastFrame(sent string) ([]string, error) {
	frames := strings.Split(sent, "\x1b[H")
	frame, _, complete := strings.Cut(frames[len(frames)-1], "\x1b[J")
	if !complete || !strings.HasPrefix(frame, "Limits") {
		return nil, fmt.Errorf("this is not top's screen: %q", sent)
	}
	return strings.Split(frame, "\n"), nil
}

// drawFrame gives each word its place and width, so that columns line up in whatever font the viewer has.
func drawFrame(lines []string) string {
	var svg strings.Builder
	width, height := columns*cellWidth+2*margin, len(lines)*cellHeight+2*margin
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="%d" fill="#c9d1d9">`+"\n", width, height, fontSize)
	svg.WriteString("<title>corral top</title>\n" + `<rect width="100%" height="100%" rx="8" fill="#161b22"/>` + "\n")
	for row, line := range lines {
		text := escape.ReplaceAllString(line, "")
		fmt.Fprintf(&svg, `<g transform="translate(%d %d)"%s>`, margin, margin+fontSize+row*cellHeight, styles[escape.FindString(line)])
		for _, at := range word.FindAllStringIndex(text, -1) {
			fmt.Fprintf(&svg, `<text x="%d" textLength="%d">%s</text>`, at[0]*cellWidth, (at[1]-at[0])*cellWidth, html.EscapeString(text[at[0]:at[1]]))
		}
		svg.WriteString("</g>\n")
	}
	return svg.String() + "</svg>\n"
}
