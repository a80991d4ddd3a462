package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/servers"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/etcd"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

const clusterHelp = "the cluster.toml `FILE` of a running cluster"

func newClusterCommand() *cobra.Command {
	return group("cluster", "Set up, start and check a cluster of separate processes", newClusterInitCommand(), newClusterUpCommand(), newClusterStatusCommand(),
		newAddNodeCommand(), newRemoveNodeCommand(), newRecoverCommand(), newClusterCertsCommand())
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
				return usage.Error{Err: err}
			}
			next := "Start it with `mulligan cluster up --cluster %[1]s`."
			if slices.ContainsFunc(plan.Hosts, func(host string) bool { return host != plan.Hosts[0] && !rpc.Loopback(host) }) {
				next = "Copy its directory to each host, and start the servers there with `mulligan node --cluster %[1]s --id N` and `mulligan coordinator --cluster %[1]s`."
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s. "+next+"\n", render.ShellWord(path))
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

// requireClusterAndOperand is requireCluster for a command with one operand.
func requireClusterAndOperand(cmd *cobra.Command, file *string) *cobra.Command {
	named := requireCluster(cmd, file).Args
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		return errors.Join(cobra.ExactArgs(1)(cmd, args), named(cmd, nil))
	}
	return cmd
}

// bindTLSDir gives the flag --tls-dir to a command that is a cluster's client, and returns the command.
func bindTLSDir(cmd *cobra.Command, dir *string) *cobra.Command {
	cmd.Flags().StringVar(dir, "tls-dir", "", "with --cluster: use the certificate in this `DIR`, as cluster certs issue made it (default the cluster's own)")
	return cmd
}

var errTLSDirAlone = usage.Errorf("--tls-dir needs a cluster of separate processes; name its file with --cluster")

// loadCluster returns how a client reaches the cluster. With an empty tlsDir it uses the certificates that the file names.
func loadCluster(path, tlsDir string) (rpc.Config, error) {
	file, err := clusterfile.Load(path)
	if err != nil {
		return rpc.Config{}, usage.Error{Err: err}
	}
	file.UseTLSDir(tlsDir)
	cfg, err := file.Config(rpc.Client)
	if err != nil {
		return cfg, usage.Error{Err: err}
	}
	network, err := kv.LoadNetwork(file.Network)
	if err != nil {
		return cfg, usage.Error{Err: err}
	}
	cfg.Network = transport.Simulate(network.Regions(), network.Between, network.Jitter, network.Skew)
	return cfg, nil
}

func serverLog(cmd *cobra.Command) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
}

func newNodeCommand() *cobra.Command {
	var file string
	var telemetry telemetryFlags
	var id int
	cmd := &cobra.Command{
		Use:     "node",
		Short:   "Run one store node, in the foreground",
		Example: "  mulligan node --cluster demo/cluster.toml --id 0",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("id") {
				return usage.Errorf("say which node to run with --id; they count from 0")
			}
			return telemetry.serve(cmd, file, id, func(t runtime.Telemetry) error { return runtime.ServeNode(cmd.Context(), file, id, t) })
		},
	}
	cmd.Flags().IntVar(&id, "id", 0, "which node, counted from 0")
	telemetry.bindMetrics(cmd)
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
			return telemetry.serve(cmd, file, id, func(t runtime.Telemetry) error { return runtime.ServeCoordinator(cmd.Context(), file, id, t) })
		},
	}
	cmd.Flags().IntVar(&id, "id", 0, "which coordinator, counted from 0")
	telemetry.bind(cmd)
	return requireCluster(cmd, &file)
}

func newClusterUpCommand() *cobra.Command {
	var file string
	var telemetry telemetryFlags
	cmd := &cobra.Command{
		Use:     "up",
		Short:   "Run every server here as a child process, until Ctrl-C",
		Example: "  mulligan cluster up --cluster demo/cluster.toml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := loadCluster(file, "")
			if err != nil {
				return err
			}
			flags, err := telemetry.share(cfg)
			if err != nil {
				return err
			}
			return servers.Up(cmd.Context(), cfg, file, flags, cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	telemetry.bind(cmd)
	cmd.Flag("metrics").Usage += "; that is the first coordinator's, and the others and then the nodes take the next ports"
	return requireCluster(cmd, &file)
}

func newClusterStatusCommand() *cobra.Command {
	var file, tlsDir string
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show how each server stands, and fail unless all are ready",
		Example: "  mulligan cluster status --cluster demo/cluster.toml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := loadCluster(file, tlsDir)
			if err != nil {
				return err
			}
			status, fault := servers.Probe(cmd.Context(), cfg)
			if !status.Led() { // or else the leader has said which members of etcd it avoids
				settings, err := clusterfile.Load(file)
				if err != nil {
					return usage.Error{Err: err}
				}
				status.Warnings = append(status.Warnings, etcd.Probe(cmd.Context(), settings)...)
			}
			err = status.Print(render.NewOutput(cmd.OutOrStdout(), asJSON))
			if !asJSON {
				for _, warning := range status.Warnings {
					cmd.PrintErrln("warning:", warning)
				}
			}
			if err != nil || status.Ready {
				return err
			}
			return fmt.Errorf("the cluster is not ready: %w", fault)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return requireCluster(bindTLSDir(cmd, &tlsDir), &file)
}

// askLeader puts a question to the coordinator of a running cluster. A refusal is a fault in the command's use.
func askLeader(ctx context.Context, cfg rpc.Config, question func(id uint64) transport.Message) (*wire.Reply, error) {
	net, err := rpc.Dial(ctx, cfg)
	if err != nil {
		return nil, fmt.Errorf("the cluster must be running: %w", err)
	}
	defer net.Close()
	session := net.Fabric().Connect(quorum.Config{}, nil)
	defer session.Close()
	reply, err := session.Ask(ctx, transport.Coordinator, question)
	if quorum.Refused(err) && !errors.Is(err, kv.ErrDenied) {
		return nil, usage.Error{Err: err}
	} else if err != nil {
		return nil, fmt.Errorf("the coordinator: %w", err)
	}
	return reply, nil
}
