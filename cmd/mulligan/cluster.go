package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/internal/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

const clusterHelp = "the cluster.toml `FILE` of a running cluster"

func newClusterCommand() *cobra.Command {
	return group("cluster", "Set up, start and check a cluster of separate processes", newClusterInitCommand(), newClusterUpCommand(), newClusterStatusCommand())
}

func newClusterInitCommand() *cobra.Command {
	var plan clusterfile.Plan
	cmd := &cobra.Command{
		Use:   "init DIR",
		Short: "Write DIR/cluster.toml, and certificates for mutual TLS",
		Example: `  mulligan cluster init demo --nodes 3 --base-port 7400
  mulligan cluster init prod --host a.example,b.example,c.example --region us,eu,ap`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := clusterfile.Init(args[0], plan)
			if err != nil {
				return usageError{err}
			}
			next := "Start it with `mulligan cluster up --cluster %[1]s`."
			if slices.ContainsFunc(plan.Hosts, func(host string) bool { return host != plan.Hosts[0] && !rpc.Loopback(host) }) {
				next = "Copy its directory to each host, and start the servers there with `mulligan node --cluster %[1]s --id N` and `mulligan coordinator --cluster %[1]s`."
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s. "+next+"\n", shellWord(path))
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&plan.Nodes, "nodes", 3, "store nodes")
	flags.IntVarP(&plan.Replicas, "replicas", "n", 0, "replicas of each key (default 3)")
	flags.IntVar(&plan.BasePort, "base-port", 7400, "node 0's `PORT`; the other nodes and then the coordinators take the next")
	flags.IntVar(&plan.Coordinators, "coordinators", 1, "coordinators; more than one needs --etcd")
	flags.StringSliceVar(&plan.Etcd, "etcd", nil, "etcd's `HOST:PORT`; may be repeated")
	flags.StringSliceVar(&plan.Hosts, "host", nil, "a `HOST` for servers, taken in rotation; beyond loopback it turns TLS on (default 127.0.0.1)")
	flags.StringSliceVar(&plan.Regions, "region", nil, "the `REGION` of each host, in order (default the host's own name)")
	flags.BoolVar(&plan.Insecure, "insecure", false, "use plain text even beyond loopback")
	return cmd
}

// requireCluster gives cmd a --cluster that it cannot do without, and returns it.
func requireCluster(cmd *cobra.Command, file *string) *cobra.Command {
	cmd.Flags().StringVar(file, "cluster", "", "the cluster's `FILE`, as written by cluster init")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if *file == "" {
			return errors.New("name the cluster's file with --cluster")
		}
		return cobra.NoArgs(cmd, args)
	}
	return cmd
}

func loadCluster(path string) (rpc.Config, error) {
	file, err := clusterfile.Load(path)
	if err != nil {
		return rpc.Config{}, usageError{err}
	}
	cfg, err := file.Config(rpc.Client)
	if err != nil {
		return cfg, usageError{err}
	}
	network, err := kv.LoadNetwork(file.Network)
	if err != nil {
		return cfg, usageError{err}
	}
	cfg.Network = transport.Simulate(network.Regions(), network.Between, network.Jitter, network.Skew)
	return cfg, nil
}

func serverLog(cmd *cobra.Command) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
}

func newNodeCommand() *cobra.Command {
	var file string
	var id int
	cmd := &cobra.Command{
		Use:     "node",
		Short:   "Run one store node, in the foreground",
		Example: "  mulligan node --cluster demo/cluster.toml --id 0",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("id") {
				return usagef("say which node to run with --id; they count from 0")
			}
			return runtime.ServeNode(cmd.Context(), file, id, runtime.Telemetry{Logger: serverLog(cmd)})
		},
	}
	cmd.Flags().IntVar(&id, "id", 0, "which node, counted from 0")
	return requireCluster(cmd, &file)
}

func newCoordinatorCommand() *cobra.Command {
	var file string
	var telemetry telemetryFlags
	var id int
	cmd := &cobra.Command{
		Use:     "coordinator",
		Short:   "Run one coordinator, in the foreground",
		Example: "  mulligan coordinator --cluster demo/cluster.toml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return telemetry.with(cmd, func(t runtime.Telemetry) error {
				t.Logger = serverLog(cmd)
				return runtime.ServeCoordinator(cmd.Context(), file, id, t)
			})
		},
	}
	cmd.Flags().IntVar(&id, "id", 0, "which coordinator, counted from 0")
	telemetry.bind(cmd)
	return requireCluster(cmd, &file)
}

// checkCluster refuses the flags of run that only an embedded cluster can obey.
func (f *runFlags) checkCluster(cmd *cobra.Command) error {
	const inFile = "the cluster's file sets it"
	for _, flag := range [][2]string{{"data", "give one of them"}, {"nodes", inFile}, {"replicas", inFile}, {"window", inFile}} {
		if f.cluster != "" && cmd.Flags().Changed(flag[0]) {
			return usagef("--%s does not go with --cluster; %s", flag[0], flag[1])
		}
	}
	if f.cluster == "" && (f.region != "" || f.options.Processes > 1) {
		return usagef("--region and --processes need a cluster of separate processes; name its file with --cluster")
	}
	if f.cluster != "" && f.telemetry.trace != "" {
		cmd.PrintErrln("warning: with --cluster, --trace gets only attempts; rollbacks are traced by `mulligan coordinator`")
	}
	return nil
}

// lasting reports whether the job's store outlives this process.
func (f *runFlags) lasting() bool { return f.store.Dir != "" || f.cluster != "" }

func (f *runFlags) open(ctx context.Context, telemetry runtime.Telemetry) (*runtime.Cluster, error) {
	if f.cluster != "" {
		return runtime.Dial(ctx, kv.DialConfig{File: f.cluster, Region: f.region, Network: f.store.Network}, telemetry)
	}
	return runtime.Start(runtime.Config{Store: f.store, Telemetry: telemetry})
}
