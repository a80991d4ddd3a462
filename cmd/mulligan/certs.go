package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
)

func newClusterCertsCommand() *cobra.Command {
	var path string
	return group("certs", "Look after a cluster's certificates", requireCluster(&cobra.Command{
		Use:     "renew",
		Short:   "Issue every certificate again, for ten years; running servers pick them up",
		Example: "  mulligan cluster certs renew --cluster prod/cluster.toml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			file, err := clusterfile.Load(path)
			if err != nil {
				return usage.Error{Err: err}
			}
			expiry, err := rpc.RenewCredentials(file.TLSDir)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Renewed ca.pem, server.pem and client.pem in %s, until %s. Copy them to the other hosts; no server needs a restart.\n",
				render.ShellWord(file.TLSDir), expiry.Format(time.DateOnly))
			return err
		},
	}, &path))
}
