package clusterfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

func TestInitThenLoad(t *testing.T) {
	dir, plan := t.TempDir(), Plan{Nodes: 4, Coordinators: 2, BasePort: 7400, Etcd: []string{"127.0.0.1:1", "127.0.0.1:2"}}
	path, err := Init(dir, plan)
	if err != nil {
		t.Fatal(err)
	}
	f, err := Load(path)
	if err != nil || f.TLS || f.Replicas != 3 || len(f.Etcd) != 2 || f.Coordinators[1] != (Server{Address: "127.0.0.1:7405", Data: filepath.Join(dir, "coordinator-1")}) {
		t.Fatalf("%+v, %v", f, err)
	}
	if _, err := Init(dir, plan); err == nil {
		t.Error("the file was overwritten")
	}

	refused := func(id int, want string) {
		t.Helper()
		if _, err := f.OpenDir(t.Context(), rpc.Config{Self: rpc.Peer{Role: transport.RoleNode, ID: id}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	held, err := f.OpenDir(t.Context(), rpc.Config{Self: rpc.Peer{Role: transport.RoleNode}})
	if err != nil {
		t.Fatal(err)
	}
	refused(0, "in use")
	held.Close()
	f.Nodes[1].Data = f.Nodes[0].Data
	refused(1, "belongs to node 0")
	f.ID = "other"
	refused(0, "belongs to")
}

func TestValidation(t *testing.T) {
	remote := Plan{Nodes: 3, Coordinators: 1, BasePort: 7400, Hosts: []string{"a.invalid"}}
	for want, spoil := range map[string]func(*File){
		"needs mutual TLS": func(f *File) { f.TLS = false },
		"cannot both":      func(f *File) { f.Insecure = true },
		"need etcd":        func(f *File) { f.Coordinators = append(f.Coordinators, Server{Address: "b.invalid:1", Data: "b"}) },
		"same address":     func(f *File) { f.Nodes[1] = f.Nodes[0] },
		"not HOST:PORT":    func(f *File) { f.Nodes[1].Address = ":7400" },
		"impossible":       func(f *File) { f.W = 4 },
	} {
		f, err := remote.file("demo")
		if err != nil {
			t.Fatal(err)
		}
		spoil(f)
		if err := f.check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRegionsOfServers(t *testing.T) {
	hosts := []string{"a.example", "b.example"}
	for name, test := range map[string]struct {
		plan Plan
		edit func(file string) string
		want string
	}{
		"one host":         {plan: Plan{}, want: "{[0 1 2] [0 1 2 0] [0]}"},
		"each host":        {plan: Plan{Hosts: hosts}, want: "{[a.example b.example] [0 1 0 1] [0]}"},
		"named":            {plan: Plan{Hosts: append(hosts, "c.example"), Regions: []string{"eu", "eu", "us"}}, want: "{[eu us] [0 0 1 0] [0]}"},
		"named, on one":    {plan: Plan{Regions: []string{"w", "x", "y", "z"}}, want: "{[w x y z] [0 1 2 3] [0]}"},
		"a file with none": {Plan{Hosts: hosts}, strings.NewReplacer("\nregion", "\n#").Replace, "{[a.example b.example] [0 1 0 1] [0]}"},
		"a file with some": {
			Plan{Hosts: hosts, Regions: []string{"eu", "us"}},
			func(file string) string { return strings.Replace(file, "\nregion", "\n#", 2) }, "{[eu us] [0 1 0 1] [0]}",
		},
	} {
		t.Run(name, func(t *testing.T) {
			test.plan.Nodes, test.plan.Coordinators, test.plan.BasePort = 4, 1, 7400
			path, err := Init(t.TempDir(), test.plan)
			if data, _ := os.ReadFile(path); err == nil && test.edit != nil {
				err = os.WriteFile(path, []byte(test.edit(string(data))), 0o644)
			}
			f, loadErr := Load(path)
			if err := errors.Join(err, loadErr); err != nil {
				t.Fatal(err)
			}
			if layout := f.layout(); fmt.Sprint(layout.Map(transport.Delays{})) != test.want {
				t.Errorf("got %v, want %s", layout.Map(transport.Delays{}), test.want)
			}
		})
	}
}

func TestBadRegionsAndListeners(t *testing.T) {
	for want, plan := range map[string]Plan{
		"2 regions do not fit 3 hosts": {Hosts: []string{"a", "b", "c"}, Regions: []string{"x", "y"}},
		"cannot be empty":              {Regions: []string{"x", ""}},
		"printable":                    {Regions: []string{"x\x1b[2J"}},
	} {
		plan.Nodes, plan.Coordinators, plan.BasePort = 3, 1, 7400
		if _, err := Init(t.TempDir(), plan); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for listen, want := range map[string]string{":7400": "needs mutual TLS", "7400": "is not HOST:PORT"} {
		if err := (Server{Listen: listen, Data: "d"}).check(false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("listen = %q: got %v, want %q", listen, err, want)
		}
	}
}
