// Package clusterfile reads and writes cluster.toml, which describes a cluster of separate processes.
package clusterfile

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	etcdtransport "go.etcd.io/etcd/client/pkg/v3/transport"

	"github.com/mulligan-kv/mulligan/internal/conf"
	"github.com/mulligan-kv/mulligan/internal/datadir"
	"github.com/mulligan-kv/mulligan/internal/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A File is a cluster's settings; the template in init.go explains them. Once it is loaded, its
// defaults are filled in and its paths no longer depend on where it is.
type File struct {
	Name         string        `toml:"name"`
	ID           string        `toml:"id"`
	Replicas     int           `toml:"replicas"`
	R            int           `toml:"read_quorum"`
	W            int           `toml:"write_quorum"`
	Window       conf.Duration `toml:"window"`
	Network      string        `toml:"network"`
	TLS          bool          `toml:"tls"`
	TLSDir       string        `toml:"tls_dir"`
	Insecure     bool          `toml:"insecure"`
	Etcd         []string      `toml:"etcd"`
	EtcdTLSDir   string        `toml:"etcd_tls_dir"`
	Nodes        []Server      `toml:"node"`
	Coordinators []Server      `toml:"coordinator"`
}

// A Server is one node or coordinator.
type Server struct {
	Address string `toml:"address"`
	Data    string `toml:"data"`
}

// Load reads and checks the file at path.
func Load(path string) (*File, error) {
	f := &File{Network: "none", TLSDir: "tls"}
	if err := conf.Load(path, f); err != nil {
		return nil, err
	}
	f.Replicas = cmp.Or(f.Replicas, min(len(f.Nodes), datadir.DefaultNodes))
	if err := f.check(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	resolve := func(p *string) {
		if !filepath.IsAbs(*p) {
			*p = filepath.Join(filepath.Dir(path), *p)
		}
	}
	if resolve(&f.TLSDir); !slices.Contains([]string{"none", "regional", "global"}, f.Network) {
		resolve(&f.Network)
	}
	if f.EtcdTLSDir != "" {
		resolve(&f.EtcdTLSDir)
	}
	for _, servers := range [][]Server{f.Nodes, f.Coordinators} {
		for i := range servers {
			resolve(&servers[i].Data)
		}
	}
	return f, nil
}

func (f *File) check() error {
	layout := f.layout()
	if err := layout.Check(f.TLS || f.Insecure); err != nil {
		return err
	}
	switch {
	case f.TLS && f.Insecure:
		return errors.New("tls and insecure cannot both be true")
	case f.Window.Duration < 0:
		return errors.New("the window cannot be negative")
	case len(f.Coordinators) > 1 && len(f.Etcd) == 0:
		return fmt.Errorf("%d coordinators need etcd to elect one of them; name its addresses, or keep one coordinator", len(f.Coordinators))
	}
	for _, server := range layout.Servers() {
		if f.server(server).Data == "" {
			return fmt.Errorf("%v needs a data directory", server)
		}
	}
	for _, address := range f.Etcd {
		if err := rpc.CheckAddress(address, f.EtcdTLSDir != "" || f.Insecure); err != nil {
			return fmt.Errorf("etcd, whose TLS is set by etcd_tls_dir: %w", err)
		}
	}
	return nil
}

func (f *File) server(p rpc.Peer) Server {
	if p.Role == transport.RoleNode {
		return f.Nodes[p.ID]
	}
	return f.Coordinators[p.ID]
}

func (f *File) layout() rpc.Layout {
	l := rpc.Layout{Name: f.Name, ID: f.ID, Replicas: f.Replicas, R: f.R, W: f.W}
	for _, s := range f.Nodes {
		l.Nodes = append(l.Nodes, s.Address)
	}
	for _, s := range f.Coordinators {
		l.Coordinators = append(l.Coordinators, s.Address)
	}
	return l
}

// Config returns how the process self reaches the others. It leaves the network to the caller.
func (f *File) Config(self rpc.Peer) (cfg rpc.Config, err error) {
	cfg = rpc.Config{Layout: f.layout(), Self: self}
	if self != rpc.Client && !cfg.Has(self) {
		return cfg, fmt.Errorf("cluster %q has no %v; ids count from 0", f.Name, self)
	}
	if f.TLS {
		cfg.TLS, err = rpc.LoadCredentials(f.TLSDir, self)
	}
	return cfg, err
}

// EtcdTLS returns how to reach etcd, or nil for plain text. etcd has certificates of its own, since
// it is checked by its host's name.
func (f *File) EtcdTLS() (*tls.Config, error) {
	if f.EtcdTLSDir == "" {
		return nil, nil
	}
	in := func(name string) string { return filepath.Join(f.EtcdTLSDir, name) }
	return etcdtransport.TLSInfo{TrustedCAFile: in("ca.pem"), CertFile: in("client.pem"), KeyFile: in("client-key.pem")}.ClientConfig()
}

// OpenDir locks the data directory of a server, and makes it if need be.
func (f *File) OpenDir(server rpc.Peer) (*datadir.Dir, error) {
	return datadir.OpenServer(f.server(server).Data, datadir.Owner{
		Cluster: f.Name, ClusterID: f.ID, Server: server.String(), Shape: datadir.Shape{Nodes: len(f.Nodes), Replicas: f.Replicas},
	})
}
