package main

import (
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

func newAddNodeCommand() *cobra.Command {
	var file, host, region string
	cmd := &cobra.Command{
		Use:     "add-node",
		Short:   "Add a node to the file; it joins the running cluster when it is started",
		Example: "  mulligan cluster add-node --cluster prod/cluster.toml --host d.example --region eu",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if host == "" {
				return usage.Errorf("say where the node is to run with --host")
			}
			id, node, err := clusterfile.AddNode(file, host, region)
			if err != nil {
				return usage.Error{Err: err}
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Added node %[1]d at %[2]s. With this file and its certificates on that host, start it with\n\n"+
				"    mulligan node --cluster %[3]s --id %[1]d\n\nIt then copies its keys; `mulligan cluster status` shows how far it has come.\n", id, node.Address, render.ShellWord(file))
			return err
		},
	}
	cmd.Flags().StringVar(&host, "host", "", "its `HOST`, or HOST:PORT (default port: the one after the file's highest)")
	cmd.Flags().StringVar(&region, "region", "", "its `REGION` (default that of another server on its host, or the host's name)")
	return requireCluster(cmd, &file)
}

func newRemoveNodeCommand() *cobra.Command {
	var file, tlsDir string
	cmd := requireClusterAndOperand(&cobra.Command{
		Use:     "remove-node ID",
		Short:   "Have the other nodes take over a node's keys, after which it stops",
		Example: "  mulligan cluster remove-node 2 --cluster prod/cluster.toml",
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, err := loadCluster(file, tlsDir)
			if err != nil {
				return err
			}
			id, err := strconv.Atoi(args[0])
			if err != nil || id < 0 || id >= len(cfg.Nodes) {
				return usage.Errorf("the file has no node %s; its ids are from 0 to %d", text.Quote(args[0]), len(cfg.Nodes)-1)
			}
			removal := func(question uint64) transport.Message { return &wire.RemoveNode{ID: question, Node: id} }
			if _, err := askLeader(cmd.Context(), cfg, removal); err != nil {
				return err
			} else if err := clusterfile.MarkRemoved(file, id); err != nil {
				return fmt.Errorf("node %d is being removed, but its entry is not marked: %w", id, err)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Node %d is being removed. Leave it running: it stops by itself once its keys have moved, and `mulligan cluster status` shows how far they are.\n", id)
			return err
		},
	}, &file)
	return bindTLSDir(cmd, &tlsDir)
}
