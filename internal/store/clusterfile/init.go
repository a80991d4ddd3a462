package clusterfile

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"text/template"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
)

// A Plan describes a new cluster.
type Plan struct {
	Nodes, Replicas, Coordinators int
	// BasePort is node 0's. The other nodes have the next ports, and then the coordinators.
	BasePort int
	// Hosts are given to the nodes in rotation, and likewise to the coordinators. None means loopback.
	Hosts []string
	// Regions are given out in the same way, and are the hosts' if there are any. By default each host is its own.
	Regions  []string
	Etcd     []string
	Insecure bool
}

// Init writes a cluster's file and certificates in dir, and returns the file's path. It replaces nothing.
func Init(dir string, p Plan) (path string, err error) {
	f, err := p.file(dir)
	if err != nil {
		return "", err
	}
	var contents bytes.Buffer
	if err := fileTemplate.Execute(&contents, f); err != nil {
		return "", err
	}
	path, tlsDir := filepath.Join(dir, "cluster.toml"), filepath.Join(dir, "tls")
	for _, taken := range []string{path, tlsDir} {
		if _, err := os.Lstat(taken); err == nil {
			return "", fmt.Errorf("%s exists already; name a new directory", taken)
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	if err := rpc.MakeCredentials(tlsDir); err != nil {
		return "", err
	}
	return path, datadir.WriteFile(path, contents.Bytes())
}

func (p Plan) file(dir string) (*File, error) {
	if min(p.Nodes, p.Coordinators) < 1 || max(p.Nodes, p.Coordinators) > quorum.MaxNodes {
		return nil, fmt.Errorf("a cluster has from 1 to %d nodes, and as many coordinators at most", quorum.MaxNodes)
	}
	whole, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	p.Hosts = slices.Clone(p.Hosts)
	for i, host := range p.Hosts {
		p.Hosts[i], err = parseHost(host)
		if err != nil {
			return nil, err
		}
	}
	switch {
	case len(p.Hosts) > 0 && len(p.Regions) > 0 && len(p.Regions) != len(p.Hosts):
		return nil, fmt.Errorf("%d regions do not fit %d hosts; name one for each", len(p.Regions), len(p.Hosts))
	case slices.Contains(p.Regions, ""):
		return nil, errors.New("a region's name cannot be empty")
	case len(p.Regions) == 0 && slices.ContainsFunc(p.Hosts, func(host string) bool { return host != p.Hosts[0] }):
		p.Regions = p.Hosts
	}
	if len(p.Hosts) == 0 {
		p.Hosts = []string{"127.0.0.1"}
	}
	f := &File{
		Name: text.Printable(filepath.Base(whole)), ID: rand.Text()[:16], Replicas: cmp.Or(p.Replicas, min(p.Nodes, datadir.DefaultNodes)),
		TLS:      !p.Insecure && slices.ContainsFunc(p.Hosts, func(host string) bool { return !rpc.Loopback(host) }),
		Insecure: p.Insecure, Etcd: p.Etcd,
		Nodes: p.servers("node", p.Nodes, p.BasePort), Coordinators: p.servers("coordinator", p.Coordinators, p.BasePort+p.Nodes),
	}
	f.R, f.W = f.Replicas/2+1, f.Replicas/2+1
	return f, f.check()
}

func (p Plan) servers(role string, count, port int) (all []Server) {
	for id := range count {
		s := Server{Address: net.JoinHostPort(p.Hosts[id%len(p.Hosts)], strconv.Itoa(port+id)), Data: fmt.Sprintf("%s-%d", role, id)}
		if len(p.Regions) > 0 {
			s.Region = p.Regions[id%len(p.Regions)]
		}
		all = append(all, s)
	}
	return all
}

var fileTemplate = template.Must(template.New("").Parse(`# A Mulligan cluster. Every process reads this file; paths are relative to it.

# Processes and data directories of another name or id are refused.
name = {{printf "%q" .Name}}
id = "{{.ID}}"

# N, the replicas of each key. It cannot change later.
replicas = {{.Replicas}}
# R and W of a kv client that names none. A job takes its own from its mode.
read_quorum = {{.R}}
write_quorum = {{.W}}

# How much history each node keeps.
window = "10m"

# Delay added between servers: none, regional, global, or a file.
network = "none"

# An address beyond loopback needs one of these: mutual TLS, with the certificates
# in tls_dir, or insecure, which lets anyone who can connect read and change everything.
tls = {{.TLS}}
tls_dir = "tls"
insecure = {{.Insecure}}

# More than one coordinator needs etcd, as ["host:port", ...].
etcd = [{{range $i, $a := .Etcd}}{{if $i}}, {{end}}{{printf "%q" $a}}{{end}}]

# Ids count from 0, in the order of this file. Others reach a server at its address. Behind NAT or in
# a container, give it a listen as well, such as ":7400". Round trips are measured; a region only says
# which servers are together, so that each key's replicas are not. Change the nodes only with
# "mulligan cluster add-node" and "remove-node".
{{- range .Nodes}}
[[node]]
{{template "server" .}}
{{end}}{{range .Coordinators}}
[[coordinator]]
{{template "server" .}}
{{end}}
{{- define "server"}}address = {{printf "%q" .Address}}
{{with .Region}}region = {{printf "%q" .}}
{{end}}data = "{{.Data}}"{{if .Added}}
added = true{{end}}{{end}}`))
