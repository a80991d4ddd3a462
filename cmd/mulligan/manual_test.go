package main

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// The manual's fenced blocks are held to account by their language:
//
//	sh      commands, which are run
//	shell   commands that need other hosts or programs, or take long, and are not run
//	output  lines that the page's commands must print
//	go      a whole program, which is saved as main.go, or else a quotation from an example
//	toml    a network, which a job must be able to run on

const checkout = "../.."

// pages returns the manual's text, by file.
func pages(t *testing.T) map[string]string {
	paths, _ := filepath.Glob(checkout + "/docs/*.md")
	all := map[string]string{}
	for _, path := range append(paths, checkout+"/README.md") {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		all[path] = string(data)
	}
	return all
}

type block struct{ language, text string }

var fence = regexp.MustCompile("(?s)```(\\w*)\n(.*?)```")

func blocksOf(page string) (found []block) {
	for _, m := range fence.FindAllStringSubmatch(page, -1) {
		found = append(found, block{m[1], m[2]})
	}
	return found
}

func blocks(page, language string) (texts []string) {
	for _, b := range blocksOf(page) {
		if b.language == language {
			texts = append(texts, b.text)
		}
	}
	return texts
}

func isProgram(code string) bool { return strings.HasPrefix(code, "package main\n") }

// prelude stops a script at its first failure, and at its end stops what it has left in the background.
const prelude = `set -euo pipefail
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT
`

// makeRun1 sets up what the reference pages take for granted: the directory run1, and a moment T in it.
const makeRun1 = `[ -d run1 ] || mulligan run coloring powerlaw:300 --network global --adaptive=false --data run1
T=$(mulligan rollback show 1 --data run1 | awk '$1 == "T_violate" { print $2 }')
`

// scriptOf returns a page's commands as a script that runs in a folder called mulligan, which stands in for the checkout.
func scriptOf(page, realCheckout string, port int) string {
	var script strings.Builder
	script.WriteString(prelude)
	needsRun1 := !strings.Contains(page, "T=$(")
	for i, b := range blocksOf(page) {
		switch {
		case b.language == "sh":
			usesRun1 := strings.Contains(b.text, "run1") && !strings.HasPrefix(b.text, "mulligan run ")
			if needsRun1 && usesRun1 {
				script.WriteString(makeRun1)
				needsRun1 = false
			}
			script.WriteString(b.text)
		case b.language == "go" && isProgram(b.text):
			fmt.Fprintf(&script, "cat > main.go <<'END'\n%sEND\n", b.text)
		case b.language == "toml":
			fmt.Fprintf(&script, "cat > %d.toml <<'END'\n%sEND\nmulligan run coloring grid:2 --network %[1]d.toml\n", i, b.text)
		}
	}
	const up = "mulligan cluster up --cluster demo/cluster.toml"
	const awaitServers = "for _ in $(seq 300); do mulligan cluster status --cluster demo/cluster.toml && break; sleep 0.1; done"
	return strings.NewReplacer(
		"7400", fmt.Sprint(port),
		up, up+" &\n"+awaitServers, // a reader has a second terminal
		"go install ./cmd", "go install -C '"+realCheckout+"' ./cmd",
		"go run ./cmd", "go run -C '"+realCheckout+"' ./cmd",
		"../mulligan", "'"+realCheckout+"'",
		".ci/test", "test -x '"+realCheckout+"/.ci/test'", // which is what runs this test
	).Replace(script.String())
}

// Each page's commands run in order, in a folder of their own.
func TestManualsCommandsRun(t *testing.T) {
	long(t)
	t.Parallel()
	all := pages(t)
	realCheckout, err := filepath.Abs(checkout)
	if err != nil {
		t.Fatal(err)
	}
	rule := blocks(all[checkout+"/docs/predicates.md"], "xml")[0]
	for path, page := range all {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			dir := filepath.Join(t.TempDir(), "mulligan")
			if err := os.Mkdir(dir, 0o755); err != nil {
				t.Fatal(err)
			}
			if err := os.WriteFile(filepath.Join(dir, "rule.xml"), []byte(rule), 0o644); err != nil {
				t.Fatal(err)
			}
			shell := exec.CommandContext(t.Context(), "bash", "-x", "-c", scriptOf(page, realCheckout, freePorts(4)))
			shell.Dir = dir
			shell.Env = append(os.Environ(), "GOBIN="+t.TempDir(), "GOSUMDB=off") // the checkout's go.sum has verified the same modules
			printed, err := shell.CombinedOutput()
			if err != nil {
				t.Fatalf("%v; the script's output ends with:\n%s", err, printed[max(0, len(printed)-4000):])
			}
			for line := range strings.Lines(strings.Join(blocks(page, "output"), "")) {
				if !strings.Contains(string(printed), line) {
					t.Errorf("no command printed %q", line)
				}
			}
		})
	}
}

// A newcomer types everything on these two pages, so nothing on them may escape the test above.
func TestTheFirstPagesHaveNoUntestedCommand(t *testing.T) {
	all := pages(t)
	indented := regexp.MustCompile(`(?m)^    \S`)
	for _, path := range []string{checkout + "/README.md", checkout + "/docs/tutorial.md"} {
		for _, b := range blocksOf(all[path]) {
			if !slices.Contains([]string{"sh", "go", "output", "text"}, b.language) {
				t.Errorf("%s has a block of %q, which no test runs", path, b.language)
			}
		}
		if indented.MatchString(fence.ReplaceAllString(all[path], "")) {
			t.Errorf("%s has an indented block, which no test runs", path)
		}
	}
}

// Code in the manual is quoted from examples, which the compiler and their own tests hold to account.
func TestManualsCodeIsQuotedFromExamples(t *testing.T) {
	squeeze := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	var examples string
	err := filepath.WalkDir(checkout, func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, "_test.go") && strings.Contains(filepath.Base(path), "example") {
			var code []byte
			code, err = os.ReadFile(path)
			examples += squeeze(string(code))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for path, page := range pages(t) {
		for _, code := range slices.DeleteFunc(blocks(page, "go"), isProgram) {
			for part := range strings.SplitSeq(code, "// …") {
				if !strings.Contains(examples, squeeze(part)) {
					t.Errorf("%s has code that is in no example:\n%s", path, part)
				}
			}
		}
	}
}

// anchorsOf returns the names by which a link can reach each of a page's headings.
func anchorsOf(page string) (anchors []string) {
	punctuation := regexp.MustCompile(`[^\w -]`)
	for _, m := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(fence.ReplaceAllString(page, ""), -1) {
		words := punctuation.ReplaceAllString(strings.ToLower(m[1]), "")
		anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
	}
	return anchors
}

func TestManualsLinksLeadSomewhere(t *testing.T) {
	all := pages(t)
	link := regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]+))?\)`)
	for path, page := range all {
		for _, m := range link.FindAllStringSubmatch(fence.ReplaceAllString(page, ""), -1) {
			target, anchor := path, m[2]
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(path), m[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s links to %s, which does not exist", path, m[1])
			} else if anchor != "" && !slices.Contains(anchorsOf(all[target]), anchor) {
				t.Errorf("%s links to %s#%s, and there is no such heading", path, m[1], anchor)
			}
		}
	}
}
