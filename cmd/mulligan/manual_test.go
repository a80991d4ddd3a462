package main

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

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

func blocks(page, language string) (found []string) {
	for _, m := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(page, -1) {
		found = append(found, m[1])
	}
	return found
}

// Each page's commands run in order, in a folder of their own. Benchmarks are left to their own tests.
func TestManualsCommandsRun(t *testing.T) {
	long(t)
	t.Parallel()
	all := pages(t)
	command := regexp.MustCompile(`(?m)^    (?:\$ |go run \./cmd/)?mulligan ([^#\n]*)`)
	for path, page := range all {
		t.Run(filepath.Base(path), func(t *testing.T) {
			c := liveCluster{t, filepath.Join(t.TempDir(), "demo", "cluster.toml"), freePorts(4)}
			dir := filepath.Dir(filepath.Dir(c.file))
			c.check(os.WriteFile(filepath.Join(dir, "rule.xml"), []byte(blocks(all[checkout+"/docs/predicates.md"], "xml")[0]), 0o644))
			var lines []string
			local := strings.NewReplacer("7400", fmt.Sprint(c.port), "powerlaw:1000000", "powerlaw:1000") // the large graph is a benchmark's
			for _, m := range command.FindAllStringSubmatch(page, -1) {
				lines = append(lines, local.Replace(m[1]))
			}
			if len(lines) > 0 && strings.Contains(lines[0], "run1") && !strings.HasPrefix(lines[0], "run ") {
				lines = append([]string{"run coloring powerlaw:300 --network global --adaptive=false --data run1"}, lines...) // as cli.md does
			}
			for i, network := range blocks(page, "toml") {
				c.check(os.WriteFile(filepath.Join(dir, fmt.Sprint(i, ".toml")), []byte(network), 0o644))
				lines = append(lines, fmt.Sprintf("run coloring grid:2 --network %d.toml", i))
			}
			for _, line := range lines {
				if strings.Contains(line, "$T") {
					story, err := exec.Command("mulligan", "rollback", "show", "1", "--data", filepath.Join(dir, "run1")).Output()
					c.check(err)
					line = strings.ReplaceAll(line, "$T", string(regexp.MustCompile(`T_violate +(\S+)`).FindSubmatch(story)[1]))
				}
				cmd := exec.CommandContext(t.Context(), "mulligan", strings.Fields(line)...)
				switch cmd.Dir = dir; {
				case strings.HasPrefix(line, "bench"):
				case strings.HasPrefix(line, "cluster up"):
					cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
					c.check(cmd.Start())
					t.Cleanup(func() { _ = cmd.Wait() })
					c.awaitReady()
				default:
					if out, err := cmd.CombinedOutput(); err != nil {
						t.Fatalf("mulligan %s: %v\n%s", line, err, out)
					}
				}
			}
		})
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
	link, code := regexp.MustCompile(`\]\(([^)#:]+)[)#]`), regexp.MustCompile("(?s)```.*?```")
	for path, page := range pages(t) {
		for _, block := range blocks(page, "go") {
			for part := range strings.SplitSeq(block, "// …") {
				if !strings.Contains(examples, squeeze(part)) {
					t.Errorf("%s has code that is in no example:\n%s", path, part)
				}
			}
		}
		for _, m := range link.FindAllStringSubmatch(code.ReplaceAllString(page, ""), -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(path), m[1])); err != nil {
				t.Errorf("%s links to %s", path, m[1])
			}
		}
	}
}
