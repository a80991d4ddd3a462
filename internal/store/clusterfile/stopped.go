package clusterfile

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// In returns the path of the cluster file in dir, if it has one and no embedded cluster of its own.
func In(dir string) (path string, found bool) {
	path = filepath.Join(dir, "cluster.toml")
	_, err := os.Stat(path)
	return path, dir != "" && err == nil && !datadir.Exists(dir)
}

// OpenStopped opens the data of all the servers of the file at path, for an embedded cluster to run on.
func OpenStopped(path string, readOnly bool) (*datadir.Dir, error) {
	f, err := Load(path)
	if err != nil {
		return nil, err
	} else if len(f.Etcd) > 0 {
		return nil, fmt.Errorf("the cluster of %s has its journal in etcd, so its folder does not say what is committed; start it, and connect to it", path)
	}
	part := func(role transport.Role, id int) datadir.Part {
		server := rpc.Peer{Role: role, ID: id}
		return datadir.Part{Path: f.server(server).Data, Owner: f.owner(server)}
	}
	nodes := map[int]datadir.Part{}
	for id, node := range f.Nodes {
		if _, err := os.Stat(node.Data); err == nil || !node.Removed {
			nodes[id] = part(transport.RoleNode, id)
		}
	}
	dir, err := datadir.Gather(nodes, part(transport.RoleCoordinator, 0), readOnly)
	if err != nil {
		return nil, fmt.Errorf("the cluster of %s must be stopped, and have all its data here: %w", path, err)
	}
	dir.Window.Length = f.Window.Duration
	return dir, nil
}
