package kv

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
)

// DialConfig names a running cluster, by either File or Address.
type DialConfig struct {
	// File is the path of its cluster.toml.
	File string
	// Address is the host and port of any one server. The client learns the other servers from it.
	Address string
	// TLSDir holds ca.pem, client.pem and client-key.pem. If set, it turns TLS on and
	// replaces the directory that File names.
	TLSDir string
	// Insecure allows plain text beyond loopback, with Address.
	Insecure bool
	// Region names the region that this process is in. By default that is the region of the nearest node.
	Region string
	// Network adds simulated delays to this process's connections. Unless Region is set, the process then stands in for
	// clients in every region.
	Network Network
}

// Dial connects to a cluster that runs in other processes. It fails with [ErrUnavailable] if no server answers. If some
// do, it returns, and keeps trying the others in the background. Closing the result leaves the servers running.
func Dial(ctx context.Context, cfg DialConfig) (*Cluster, error) {
	if err := cfg.Network.validate(); err != nil {
		return nil, err
	}
	reach, err := cfg.locate(ctx)
	if err != nil {
		return nil, err
	}
	if cfg.Network != (Network{}) {
		reach.ClientNetwork = cfg.Network.delays()
	}
	regions := reach.Map(reach.ClientNetwork).Regions
	region := slices.Index(regions, cfg.Region)
	if region < 0 && cfg.Region != "" {
		return nil, fmt.Errorf("%w: the cluster has no region %s; it has %s", ErrConfig, text.Quote(cfg.Region), text.Printable(strings.Join(regions, ", ")))
	}
	net, err := rpc.Dial(ctx, reach)
	if err != nil {
		return nil, unreachable{err}
	}
	fabric := net.Fabric()
	if region >= 0 {
		fabric.Region = &region
	}
	fabric.Measure(ctx, 1, firstAnswer) // which is the nearest node's
	return (*Cluster)(store.Remote(net, max(len(regions), cfg.Network.Regions()))), nil
}

// firstAnswer is how long Dial waits for some node to answer a ping.
const firstAnswer = 1200 * time.Millisecond

// unreachable is ErrUnavailable without its words, which are about quorums.
type unreachable struct{ error }

func (u unreachable) Unwrap() []error { return []error{u.error, ErrUnavailable} }

func (cfg DialConfig) locate(ctx context.Context) (reach rpc.Config, err error) {
	switch {
	case (cfg.File == "") == (cfg.Address == ""):
		err = errors.New("name either a cluster file or a server's address")
	case cfg.File != "":
		reach, err = cfg.readFile()
	default:
		remote := cfg.TLSDir != "" || cfg.Insecure
		if err = rpc.CheckAddress(cfg.Address, remote); err == nil && cfg.TLSDir != "" {
			reach.TLS, err = rpc.LoadCredentials(cfg.TLSDir, rpc.Client)
		}
		if err != nil {
			break
		}
		if reach.Layout, err = rpc.Learn(ctx, cfg.Address, reach.TLS); err != nil {
			return reach, unreachable{err}
		}
		err = errors.Join(reach.Check(remote), checkDelays(reach.Network))
	}
	if err != nil && !errors.Is(err, ErrConfig) {
		err = fmt.Errorf("%w: %w", ErrConfig, err)
	}
	return reach, err
}

func (cfg DialConfig) readFile() (rpc.Config, error) {
	file, err := clusterfile.Load(cfg.File)
	if err != nil {
		return rpc.Config{}, err
	}
	file.UseTLSDir(cfg.TLSDir)
	reach, err := file.Config(rpc.Client)
	if err != nil {
		return reach, err
	}
	network, err := LoadNetwork(file.Network)
	reach.Network = network.delays()
	return reach, err
}
