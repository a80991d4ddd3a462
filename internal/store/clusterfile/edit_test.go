package clusterfile

import (
	"os"
	"strings"
	"testing"
)

func TestEditsKeepTheRestOfTheFile(t *testing.T) {
	for _, ending := range []string{"\n", "\r\n"} {
		path, err := Init(t.TempDir(), Plan{Nodes: 3, Coordinators: 1, BasePort: 7400})
		if err != nil {
			t.Fatal(err)
		}
		made, _ := os.ReadFile(path)
		before := strings.ReplaceAll(string(made), "\n", ending)
		if err := os.WriteFile(path, []byte(before), 0o644); err != nil {
			t.Fatal(err)
		}
		for host, want := range map[string]string{"a.example": "needs mutual TLS", "127.0.0.1:7403": "same address", "a\"\n[[node]]": "not a host"} {
			if _, _, err := AddNode(path, host, ""); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q: %v", host, err)
			}
		}
		if id, s, err := AddNode(path, "127.0.0.1", `e"u`); err != nil || id != 3 || s.Address != "127.0.0.1:7404" {
			t.Fatalf("node %d, %+v, %v", id, s, err)
		}
		if err := MarkRemoved(path, 1); err != nil {
			t.Fatal(err)
		}
		after, _ := os.ReadFile(path)
		if rest := strings.Replace(string(after), "removed = true"+ending, "", 1); !strings.HasPrefix(rest, strings.TrimSpace(before)) {
			t.Errorf("the file is now\n%s", after)
		}
		f, err := Load(path)
		if err != nil {
			t.Fatal(err)
		}
		if l := f.layout(); l.Added != 1 || l.Removed != 1<<1 || strings.Join(l.NodeRegions, ",") != `,,,e"u` {
			t.Errorf("%+v", l)
		}
	}
}

func TestFileWithInlineTablesIsLeftAlone(t *testing.T) {
	path := t.TempDir() + "/cluster.toml"
	const file = `name = "x"
node = [{address = "127.0.0.1:1", data = "a"}]
coordinator = [{address = "127.0.0.1:2", data = "b"}]
`
	if err := os.WriteFile(path, []byte(file), 0o644); err != nil {
		t.Fatal(err)
	}
	_, _, err := AddNode(path, "127.0.0.1", "")
	if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), `address = "127.0.0.1:3"`) || string(after) != file {
		t.Errorf("%v, and the file is now\n%s", err, after)
	}
}
