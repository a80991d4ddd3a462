package clusterfile

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

func TestInitThenLoad(t *testing.T) {
	dir, plan := t.TempDir(), Plan{Nodes: 4, Coordinators: 2, BasePort: 7400, Etcd: []string{"127.0.0.1:1", "127.0.0.1:2"}}
	path, err := Init(dir, plan)
	if err != nil {
		t.Fatal(err)
	}
	f, err := Load(path)
	if err != nil || f.TLS || f.Replicas != 3 || len(f.Etcd) != 2 || f.Coordinators[1] != (Server{"127.0.0.1:7405", filepath.Join(dir, "coordinator-1")}) {
		t.Fatalf("%+v, %v", f, err)
	}
	if _, err := Init(dir, plan); err == nil {
		t.Error("the file was overwritten")
	}

	refused := func(id int, want string) {
		t.Helper()
		if _, err := f.OpenDir(rpc.Peer{Role: transport.RoleNode, ID: id}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	held, err := f.OpenDir(rpc.Peer{Role: transport.RoleNode})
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
		"need etcd":        func(f *File) { f.Coordinators = append(f.Coordinators, Server{"b.invalid:1", "b"}) },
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
