package clusterfile

import (
	"strings"
	"testing"
)

func TestInitWritesOnlyAddressesThatCanWork(t *testing.T) {
	for host, want := range map[string]string{
		"[::1]": "[::1]:7400", "::1": "[::1]:7400", "db-1.example.": "db-1.example.:7400", "10.0.0.7": "10.0.0.7:7400", "fe80::1%eth0": "[fe80::1%eth0]:7400",
		"a.example:7500": "has a port", "[::1]:7500": "has a port", "https://a.example": "is a URL", "tcp://a.example:7400/": "is a URL",
		"0.0.0.0": "others can reach", "10.0.0.256": "not a host", "a.example/": "not a host", "a .example": "not a host", "me@a.example": "not a host", "": "not a host",
	} {
		f, err := Plan{Nodes: 1, Coordinators: 1, BasePort: 7400, Hosts: []string{host}}.file("c")
		if err == nil && f.Nodes[0].Address != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %+v, %v; want %s", host, f, err, want)
		}
	}
}

func TestANewNodeCanHaveTheAddressOfOneThatWasRemoved(t *testing.T) {
	path, err := Init(t.TempDir(), Plan{Nodes: 4, Coordinators: 1, BasePort: 7400})
	if err != nil {
		t.Fatal(err)
	}
	if err := MarkRemoved(path, 1); err != nil {
		t.Fatal(err)
	}
	if id, node, err := AddNode(path, "127.0.0.1:7401", ""); err != nil || id != 4 || node.Address != "127.0.0.1:7401" {
		t.Fatalf("got node %d at %s, %v", id, node.Address, err)
	}
	for host, want := range map[string]string{"127.0.0.1:7401": "same address", "http://localhost": "is a URL", "localhost:http": "port from 1"} {
		if _, _, err := AddNode(path, host, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", host, err)
		}
	}
}
