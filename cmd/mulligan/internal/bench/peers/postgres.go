package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
	"github.com/mulligan-kv/mulligan/kv"
)

// postgresCommand returns one of PostgreSQL's programs, which refuse to run as root.
func (r *rig) postgresCommand(ctx context.Context, name string, args ...string) (*exec.Cmd, error) {
	bin, err := bench.FindPostgres()
	if err != nil {
		return nil, err
	}
	cmd := bench.Command(ctx, filepath.Join(bin, name), args...)
	cmd.Dir, cmd.Cancel = r.dir, func() error { return cmd.Process.Signal(syscall.SIGQUIT) } // which waits for no client or standby
	if os.Geteuid() != 0 {
		return cmd, nil
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
	return cmd, os.Chown(r.dir, uid, gid)
}

// startPostgres starts a primary in region 0 and a standby in each other region. A commit waits for one of those.
// A procedure, if there is one, is defined and runs each task.
func (r *rig) startPostgres(ctx context.Context, keys, clients int, procedure string) (dialer, error) {
	port, err := bench.FreePorts(kv.Regions)
	if err != nil {
		return nil, err
	}
	run := func(name string, args ...string) error {
		cmd, err := r.postgresCommand(ctx, name, args...)
		if err != nil {
			return err
		} else if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w: %s", name, err, out)
		}
		return nil
	}
	serve := func(region int, settings ...string) error {
		args := []string{"-D", strconv.Itoa(region), "-h", "127.0.0.1", "-p", strconv.Itoa(port + region), "-k", ""}
		for _, s := range append(settings, fmt.Sprint("max_connections=", clients+20), "max_pred_locks_per_transaction=2048", "max_pred_locks_per_page=256") {
			args = append(args, "-c", s)
		}
		return r.serve(ctx, func(ctx context.Context) (*exec.Cmd, error) { return r.postgresCommand(ctx, "postgres", args...) })
	}
	connect := func(address string) (*pgx.Conn, error) {
		conn, err := pgx.Connect(ctx, "postgres://bench@"+address+"/postgres?sslmode=disable")
		if err == nil {
			r.atEnd(func() { conn.Close(context.Background()) })
		}
		return conn, err
	}
	if err := run("initdb", "-D", "0", "-U", "bench", "--auth=trust", "--no-sync", "--no-locale"); err != nil {
		return nil, err
	}
	// A scan of the whole table would lock it all, and so conflict with every write.
	if err := serve(0, "synchronous_standby_names=ANY 1 (*)", "enable_seqscan=off", "deadlock_timeout=200ms"); err != nil {
		return nil, err
	}
	var admin *pgx.Conn
	if err := bench.Await(ctx, func() (err error) { admin, err = connect(bench.Loopback(port)); return err }); err != nil {
		return nil, err
	}
	// With every row there and room beside it, an update leaves the index alone, and so conflicts by row and not by page.
	if _, err := admin.Exec(ctx, fmt.Sprintf(`SET synchronous_commit = local;
		CREATE TABLE kv (k int8 PRIMARY KEY, v float8 NOT NULL) WITH (fillfactor = 30);
		INSERT INTO kv SELECT generate_series(0, %d), 'NaN'; ANALYZE kv`, keys-1)); err != nil {
		return nil, err
	}
	if procedure != "" {
		if _, err := admin.Exec(ctx, strings.Replace(function, "BODY", procedure, 1)); err != nil {
			return nil, err
		}
	}
	for region := 1; region < kv.Regions; region++ {
		primary, err := r.route(region, 0, bench.Loopback(port))
		if err != nil {
			return nil, err
		}
		host, proxied, _ := net.SplitHostPort(primary)
		if err := run("pg_basebackup", "-D", strconv.Itoa(region), "-h", "127.0.0.1", "-p", strconv.Itoa(port), "-U", "bench", "-R", "--checkpoint=fast", "--no-sync"); err != nil {
			return nil, err
		} else if err := serve(region, fmt.Sprintf("primary_conninfo=host=%s port=%s user=bench sslmode=disable", host, proxied)); err != nil {
			return nil, err
		}
	}
	err = bench.Await(ctx, func() error {
		var standbys int
		err := admin.QueryRow(ctx, "SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming' AND sync_state = 'quorum'").Scan(&standbys)
		if err == nil && standbys < kv.Regions-1 {
			err = fmt.Errorf("only %d standbys are streaming", standbys)
		}
		return err
	})
	return func(region int) (client, error) {
		address, err := r.route(region, 0, bench.Loopback(port))
		if err != nil {
			return nil, err
		}
		conn, err := connect(address)
		if err != nil {
			return nil, err
		}
		c := postgresClient{conn}
		if procedure != "" {
			return procedureClient{c}, c.prepare(ctx, beginCall, callTask, commit, awaitStandby)
		}
		return c, c.prepare(ctx, begin, selectRows, updateRows, commit, rollBack)
	}, err
}

const (
	begin      = "BEGIN ISOLATION LEVEL SERIALIZABLE"
	selectRows = "SELECT array_agg(v ORDER BY i) FROM unnest($1::int8[]) WITH ORDINALITY AS wanted (k, i) JOIN kv USING (k)"
	updateRows = "UPDATE kv SET v = new.v FROM unnest($1::int8[], $2::float8[]) AS new (k, v) WHERE kv.k = new.k"
	commit     = "COMMIT"
	rollBack   = "ROLLBACK"
)

type postgresClient struct{ conn *pgx.Conn }

func (c postgresClient) prepare(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if _, err := c.conn.Prepare(ctx, statement, statement); err != nil {
			return err
		}
	}
	return nil
}

// update takes two round trips an attempt, and the standby's.
func (c postgresClient) update(ctx context.Context, p program, s step) (done outcome, err error) {
	for {
		done.attempts++
		var old []float64
		var reads, writes pgx.Batch
		if c.conn.PgConn().TxStatus() != 'I' {
			reads.Queue(rollBack)
		}
		reads.Queue(begin)
		reads.Queue(selectRows, s.keys).QueryRow(func(row pgx.Row) error { return row.Scan(&old) })
		if err = c.conn.SendBatch(ctx, &reads).Close(); err == nil {
			done.values = slices.Clone(old)
			done.wake = p.run(done.values, s.args)
			if keys, values := s.changes(old, done.values); keys != nil {
				writes.Queue(updateRows, keys, values)
			}
			writes.Queue(commit)
			err = c.conn.SendBatch(ctx, &writes).Close()
		}
		const serializationFailure, deadlock = "40001", "40P01"
		if e, ok := errors.AsType[*pgconn.PgError](err); !ok || e.Code != serializationFailure && e.Code != deadlock {
			return done, err
		}
	}
}

func (c postgresClient) read(ctx context.Context, keys []int) (values []float64, err error) {
	err = c.conn.QueryRow(ctx, selectRows, keys).Scan(&values)
	return values, err
}
