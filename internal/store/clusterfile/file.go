// Package clusterfile reads and writes cluster.toml, which describes a cluster of separate processes.
package clusterfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/conf"
	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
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
	EtcdUser     string        `toml:"etcd_user"`
	EtcdPassword string        `toml:"etcd_password_file"` // the path
	Nodes        []Server      `toml:"node"`
	Coordinators []Server      `toml:"coordinator"`
}

// A Server is one node or coordinator.
type Server struct {
	Address string `toml:"address"`
	Listen  string `toml:"listen"`
	Region  string `toml:"region"`
	Data    string `toml:"data"`
	// Added and Removed are written by the commands that change the nodes.
	Added   bool `toml:"added"`
	Removed bool `toml:"removed"`
}

// Load reads and checks the file at path.
func Load(path string) (*File, error) {
	f := &File{Network: "none", TLSDir: "tls"}
	if err := conf.Load(path, f); err != nil {
		return nil, err
	}
	f.Replicas = cmp.Or(f.Replicas, min(len(f.Founders()), datadir.DefaultNodes))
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
	for _, optional := range []*string{&f.EtcdTLSDir, &f.EtcdPassword} {
		if *optional != "" {
			resolve(optional)
		}
	}
	for _, servers := range [][]Server{f.Nodes, f.Coordinators} {
		for i := range servers {
			resolve(&servers[i].Data)
		}
	}
	return f, nil
}

// UseTLSDir has a client take its certificates from dir, unless that is empty.
func (f *File) UseTLSDir(dir string) {
	if dir != "" {
		f.TLS, f.TLSDir = true, dir
	}
}

// Founders returns the nodes that the cluster was made with.
func (f *File) Founders() []Server {
	if i := slices.IndexFunc(f.Nodes, func(s Server) bool { return s.Added }); i >= 0 {
		return f.Nodes[:i]
	}
	return f.Nodes
}

func (f *File) check() error {
	layout := f.layout()
	if err := layout.Check(f.TLS || f.Insecure); err != nil {
		return err
	}
	switch {
	case f.TLS && f.Insecure:
		return errors.New("tls and insecure cannot both be true")
	case slices.ContainsFunc(f.Nodes[len(f.Founders()):], func(s Server) bool { return !s.Added }):
		return errors.New("every node after one that was added needs added = true as well")
	case slices.ContainsFunc(f.Coordinators, func(s Server) bool { return s.Added || s.Removed }):
		return errors.New("only a node can be added or removed")
	case f.Window.Duration < 0:
		return errors.New("the window cannot be negative")
	case (f.EtcdUser == "") != (f.EtcdPassword == ""):
		return errors.New("etcd_user and etcd_password_file go together")
	case len(f.Coordinators) > 1 && len(f.Etcd) == 0:
		return fmt.Errorf("%d coordinators need etcd to elect one of them; name its addresses, or keep one coordinator", len(f.Coordinators))
	}
	for _, server := range layout.Servers() {
		if err := f.server(server).check(f.TLS || f.Insecure); err != nil {
			return fmt.Errorf("%v %w", server, err)
		}
	}
	for _, address := range f.Etcd {
		if err := rpc.CheckAddress(address, f.EtcdTLSDir != "" || f.Insecure); err != nil {
			return fmt.Errorf("etcd, whose TLS is set by etcd_tls_dir: %w", err)
		}
	}
	return nil
}

const maxRegionBytes = 255

func (s Server) check(remote bool) error {
	switch {
	case s.Data == "":
		return errors.New("needs a data directory")
	case len(s.Region) > maxRegionBytes || s.Region != "" && text.Printable(s.Region) != s.Region || strings.TrimSpace(s.Region) != s.Region:
		return fmt.Errorf("has the region %s; a name has up to %d printable bytes, and no space at either end", text.Quote(s.Region), maxRegionBytes)
	case s.Listen == "":
		return nil
	}
	listen := s.Listen
	if strings.HasPrefix(listen, ":") {
		listen = "0.0.0.0" + listen
	}
	if err := rpc.CheckAddress(listen, remote); err != nil {
		return fmt.Errorf("cannot listen: %w", err)
	}
	return nil
}

func (s Server) host() string {
	host, _, _ := net.SplitHostPort(s.Address)
	return host
}

// regionOf returns the region of a server that may name none. It is then with another on its host that does, or else the
// host is its region. Where all are on one host, or the delays between them are simulated, it is left unnamed.
func (f *File) regionOf(s Server) string {
	all := slices.Concat(f.Founders(), f.Coordinators) // whose regions a later node must not change
	if s.Added {
		all = append(all, f.Nodes[len(f.Founders()):]...)
	}
	if s.Region != "" {
		return s.Region
	} else if i := slices.IndexFunc(all, func(other Server) bool { return other.Region != "" && other.host() == s.host() }); i >= 0 {
		return all[i].Region
	} else if f.Network == "none" && slices.ContainsFunc(all, func(other Server) bool { return other.host() != s.host() }) {
		return s.host()
	}
	return ""
}

func (f *File) server(p rpc.Peer) Server {
	if p.Role == transport.RoleNode {
		return f.Nodes[p.ID]
	}
	return f.Coordinators[p.ID]
}

func (f *File) layout() rpc.Layout {
	l := rpc.Layout{Name: f.Name, ID: f.ID, Replicas: f.Replicas, R: f.R, W: f.W, Added: len(f.Nodes) - len(f.Founders())}
	for id, s := range f.Nodes {
		if s.Removed {
			l.Removed |= quorum.Only(id)
		}
		l.Nodes, l.NodeRegions = append(l.Nodes, s.Address), append(l.NodeRegions, f.regionOf(s))
	}
	for _, s := range f.Coordinators {
		l.Coordinators, l.CoordinatorRegions = append(l.Coordinators, s.Address), append(l.CoordinatorRegions, f.regionOf(s))
	}
	return l
}

// Config returns how the process self reaches the others. It leaves the network to the caller.
func (f *File) Config(self rpc.Peer) (cfg rpc.Config, err error) {
	cfg = rpc.Config{Layout: f.layout(), Self: self}
	if self != rpc.Client && !cfg.Has(self) {
		return cfg, fmt.Errorf("cluster %q has no %v; ids count from 0", f.Name, self)
	} else if self != rpc.Client {
		cfg.Listen, cfg.Revocations = f.server(self).Listen, filepath.Join(f.server(self).Data, rpc.RevocationsFile)
	}
	if f.TLS {
		cfg.TLS, err = rpc.LoadCredentials(f.TLSDir, self)
	}
	return cfg, err
}

func (f *File) owner(server rpc.Peer) datadir.Owner {
	return datadir.Owner{Cluster: f.Name, ClusterID: f.ID, Server: server.String(), Shape: datadir.Shape{Nodes: len(f.Founders()), Replicas: f.Replicas}}
}

// OpenDir locks the data directory of the server that cfg is for, and makes it if need be. A new one takes the
// placement of any server that is running, since the file's regions may have changed since the cluster was made.
func (f *File) OpenDir(ctx context.Context, cfg rpc.Config) (*datadir.Dir, error) {
	return datadir.OpenServer(f.server(cfg.Self).Data, f.owner(cfg.Self), func() datadir.Placement {
		if placement := cfg.PlacementOfOthers(ctx); placement != nil {
			return placement
		} else if !slices.ContainsFunc(f.Founders(), func(s Server) bool { return s.Region != "" }) {
			return nil // as for the data that such a file may have already
		}
		return cfg.Map(cfg.Network).Nodes[:cfg.Founders()]
	})
}
