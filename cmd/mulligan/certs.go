package main

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

func newClusterCertsCommand() *cobra.Command {
	return group("certs", "Look after a cluster's certificates", newIssueCommand(), newRevokeCommand(), newRenewCommand())
}

func newRenewCommand() *cobra.Command {
	var path string
	return requireCluster(&cobra.Command{
		Use:     "renew",
		Short:   "Issue the certificates of cluster init again, for ten years; running servers pick them up",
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
	}, &path)
}

// openAuthority reads a cluster's file and the authority that it names. It warns if certificates mean nothing to that cluster.
func openAuthority(cmd *cobra.Command, path string) (*clusterfile.File, *rpc.Authority, error) {
	file, err := clusterfile.Load(path)
	if err != nil {
		return nil, nil, usage.Error{Err: err}
	}
	authority, err := rpc.OpenAuthority(file.TLSDir)
	if err != nil {
		return nil, nil, usage.Error{Err: err}
	}
	if !file.TLS {
		cmd.PrintErrln("warning: the cluster's file has tls = false, so its servers check no certificate, and every client is an admin")
	}
	return file, authority, nil
}

func newIssueCommand() *cobra.Command {
	var path, role, out string
	cmd := &cobra.Command{
		Use:   "issue NAME",
		Short: "Make a client's certificate, with a name and a role",
		Long: "Make a client's certificate, with a name and a role. Run it where ca-key.pem is.\n\n" +
			"A reader can view, watch and inspect. A writer can also write keys, and run jobs and transactions. An admin can also restore,\n" +
			"keep and delete snapshots, change the membership, and run a job whose rollback strategy pauses everyone.",
		Example: "  mulligan cluster certs issue dashboard --role reader --out dashboard-tls --cluster prod/cluster.toml",
		RunE: func(cmd *cobra.Command, args []string) error {
			access, ok := wire.ParseAccess(role)
			if !ok {
				return usage.Errorf("--role is reader, writer or admin, not %s", text.Quote(role))
			}
			if out == "" {
				return usage.Errorf("name the directory for the certificate with --out")
			}
			_, authority, err := openAuthority(cmd, path)
			if err != nil {
				return err
			}
			if err := authority.Issue(args[0], access, out); err != nil {
				return usage.Error{Err: err}
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Issued a certificate to %s, with the role %v. Use it with --tls-dir %s.\n", args[0], access, render.ShellWord(out))
			return err
		},
	}
	cmd.Flags().StringVar(&role, "role", "", "reader, writer or admin")
	cmd.Flags().StringVar(&out, "out", "", "the `DIR` for ca.pem, client.pem and client-key.pem")
	return requireClusterAndOperand(cmd, &path)
}

func newRevokeCommand() *cobra.Command {
	var path string
	return requireClusterAndOperand(&cobra.Command{
		Use:     "revoke NAME",
		Short:   "Have the servers refuse a client's certificate, from now on and without a restart",
		Example: "  mulligan cluster certs revoke dashboard --cluster prod/cluster.toml",
		RunE: func(cmd *cobra.Command, args []string) error {
			file, authority, err := openAuthority(cmd, path)
			if err != nil {
				return err
			}
			if err := authority.Revoke(args[0]); err != nil {
				return usage.Error{Err: err}
			}
			told, silent, err := greetServers(cmd.Context(), file)
			switch {
			case err != nil:
				return err
			case told == 0 && file.TLS:
				return fmt.Errorf("%s is revoked in %s, but no server answers; repeat the command once one does, or copy that file to any server's folder of certificates",
					args[0], authority.RevocationsFile())
			case len(silent) > 0:
				cmd.PrintErrf("warning: no answer from %s; each learns of it as soon as it reaches another server\n", strings.Join(silent, ", "))
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Revoked %s, and told %s.\n", args[0], text.Count(told, "server"))
			return err
		},
	}, &path)
}

// greetServers passes the revocations in a cluster's folder on to its servers, and names those that do not answer.
// It shows the servers' own certificate, since a client's may be the one that is revoked.
func greetServers(ctx context.Context, file *clusterfile.File) (told int, silent []string, _ error) {
	if !file.TLS {
		return 0, nil, nil
	}
	cfg, err := file.Config(rpc.Peer{Role: transport.RoleCoordinator})
	if err != nil {
		return 0, nil, usage.Error{Err: err}
	}
	servers := cfg.Servers()
	failures := make([]error, len(servers))
	var greeting sync.WaitGroup
	for i, server := range servers {
		greeting.Go(func() { _, failures[i] = rpc.Probe(ctx, cfg, server) })
	}
	greeting.Wait()
	for i, server := range servers {
		switch {
		case failures[i] == nil:
			told++
		case !cfg.HasRemoved(server):
			silent = append(silent, server.String())
		}
	}
	return told, silent, nil
}
