package internal

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/mulligan-kv/mulligan/"

func goList(t *testing.T, args ...string) []string {
	t.Helper()
	out, err := exec.Command("go", append([]string{"list"}, args...)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	return strings.Split(strings.TrimSpace(strings.ReplaceAll(string(out), module, "/")), "\n")
}

// layers returns the packages of each row of the manual's table.
func layers(t *testing.T) (rows [][]string) {
	page, err := os.ReadFile("../docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	_, table, _ := strings.Cut(string(page), "| Packages |")
	table, _, _ = strings.Cut(table, "\n\n")
	for _, row := range strings.Split(table, "\n")[2:] {
		var packages []string
		for _, name := range regexp.MustCompile("`(.+?)`").FindAllStringSubmatch(strings.Split(row, "|")[1], -1) {
			packages = append(packages, "/"+name[1])
		}
		rows = append(rows, packages)
	}
	return rows
}

func TestImportsRunOneWay(t *testing.T) {
	rows := layers(t)
	rowOf := func(pkg string) int {
		return slices.IndexFunc(rows, func(row []string) bool {
			return slices.ContainsFunc(row, func(name string) bool {
				tree, whole := strings.CutSuffix(name, "...")
				return name == pkg || whole && strings.HasPrefix(pkg+"/", tree)
			})
		})
	}
	for _, line := range goList(t, "-f", `{{if .GoFiles}}{{.ImportPath}} {{join .Imports " "}}{{end}}`, module+"...") {
		pkg, imports, _ := strings.Cut(line, " ")
		row := rowOf(pkg)
		if row < 0 {
			t.Errorf("%s is not in the table", pkg)
		}
		for imported := range strings.FieldsSeq(imports) {
			switch own := strings.HasPrefix(imported, "/"); {
			case own && rowOf(imported) >= row && !strings.HasPrefix(imported, "/cmd/mulligan/internal/"):
				t.Errorf("%s imports %s, which is not above it", pkg, imported)
			case own && slices.Contains(rows[row], "/apps/...") && strings.Contains(imported, "/internal"):
				t.Errorf("%s imports %s, which is not public", pkg, imported)
			}
		}
	}
}

func TestStoreAloneBuildsNeitherEtcdNorZap(t *testing.T) {
	for _, pkg := range goList(t, "-deps", module+"kv", module+"monitor") {
		if strings.HasPrefix(pkg, "go.etcd.io/") || strings.HasPrefix(pkg, "go.uber.org/zap") {
			t.Errorf("it builds %s", pkg)
		}
	}
}
