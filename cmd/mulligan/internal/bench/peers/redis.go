package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
	"github.com/mulligan-kv/mulligan/kv"
)

// A durability is where Redis has a write once it answers.
type durability bool

const inMemory, onDisk durability = false, true

// startRedis starts a primary in region 0. If the network has delays, each other region has a replica, and
// a write waits for one of them. A script, if there is one, is loaded and runs each task.
func (r *rig) startRedis(ctx context.Context, script string, kept durability) (dialer, error) {
	port, err := bench.FreePorts(kv.Regions)
	if err != nil {
		return nil, err
	}
	replicas := kv.Regions - 1
	if r.network == (kv.Network{}) {
		replicas = 0
	}
	for region := range 1 + replicas {
		args := []string{"--bind", "127.0.0.1", "--port", strconv.Itoa(port + region), "--save", "", "--dir", r.dir, "--dbfilename", fmt.Sprint(region, ".rdb"), "--repl-diskless-sync-delay", "0"}
		if kept == onDisk {
			args = append(args, "--appendonly", "yes", "--appendfsync", "always", "--appenddirname", fmt.Sprint("log-", region))
		}
		if region > 0 {
			primary, err := r.route(region, 0, bench.Loopback(port))
			if err != nil {
				return nil, err
			}
			host, proxied, _ := net.SplitHostPort(primary)
			args = append(args, "--replicaof", host, proxied)
		}
		if err := r.serve(ctx, func(ctx context.Context) (*exec.Cmd, error) { return bench.Command(ctx, "redis-server", args...), nil }); err != nil {
			return nil, err
		}
	}
	connect := func(address string) *redis.Conn {
		// A WATCH belongs to its connection, so a retry on a new one would commit unguarded.
		pool := redis.NewClient(&redis.Options{Addr: address, Protocol: 2, PoolSize: 1, MaxRetries: -1, ReadTimeout: time.Minute, DisableIdentity: true})
		conn := pool.Conn()
		r.atEnd(func() {
			conn.Close()
			pool.Close()
		})
		return conn
	}
	template := redisClient{waits: replicas > 0}
	err = bench.Await(ctx, func() error {
		conn, err := net.Dial("tcp", bench.Loopback(port))
		if err != nil {
			return err
		}
		conn.Close()
		admin := connect(bench.Loopback(port))
		if script != "" {
			template.script = admin.ScriptLoad(ctx, strings.Replace(frame, "BODY", script, 1)).Val()
		}
		if admin.Set(ctx, "ready", 1, 0).Err() != nil || int(admin.Wait(ctx, replicas, time.Second).Val()) < replicas {
			return errors.New("redis is not ready")
		}
		return nil
	})
	if err == nil && script != "" && template.script == "" {
		err = errors.New("redis has refused the script")
	}
	dial := func(region int) (redisClient, error) {
		address, err := r.route(region, 0, bench.Loopback(port))
		c := template
		c.conn = connect(address)
		return c, err
	}
	if script == "" || err != nil {
		return func(region int) (client, error) { return dial(region) }, err
	}
	// A script holds no connection between round trips, so a region's clients share a few, and each pipelines all that is waiting.
	const connections = 16
	var shared [kv.Regions]luaClient
	open, stop := context.WithCancel(ctx)
	r.atEnd(stop)
	for region := range shared {
		shared[region] = make(luaClient, bench.MostPeerClients)
		for range connections {
			c, err := dial(region)
			if err == nil {
				_, err = c.read(ctx, probeKeys)
			}
			if err != nil {
				return nil, err
			}
			go c.pipeline(open, shared[region])
		}
	}
	return func(region int) (client, error) { return shared[region], nil }, nil
}

// frame reads the keys, runs a program's Lua, and writes what has changed. It returns the vertex's value, and each place to wake with its value.
const frame = `
local n, v, old, a, wake = #KEYS, {}, {}, {}, {}
for from = 1, n, 1000 do
  for i, text in ipairs(redis.call('MGET', unpack(KEYS, from, math.min(n, from + 999)))) do
    v[from + i - 1] = text and tonumber(text)
    old[from + i - 1] = v[from + i - 1]
  end
end
for i = 1, #ARGV do a[i] = tonumber(ARGV[i]) end
do BODY end
for i = 1, n do if v[i] ~= old[i] then redis.call('SET', KEYS[i], v[i]) end end
local reply = {tostring(v[1])}
for _, i in ipairs(wake) do reply[#reply+1] = tostring(i - 1); reply[#reply+1] = tostring(v[i]) end
return reply`

type redisClient struct {
	conn   *redis.Conn
	script string // its digest
	waits  bool
}

func (c redisClient) update(ctx context.Context, p program, s step) (done outcome, err error) {
	// An attempt takes two round trips, and the replica's. The driver's own Watch would take four.
	for {
		done.attempts++
		keys, pipe := names(s.keys), c.conn.Pipeline()
		watch := append(make([]any, 0, 1+len(keys)), "watch")
		for _, key := range keys {
			watch = append(watch, key)
		}
		pipe.Do(ctx, watch...)
		found := pipe.MGet(ctx, keys...)
		if _, err := pipe.Exec(ctx); err != nil {
			return done, err
		}
		old := numbers(found.Val())
		done.values = slices.Clone(old)
		done.wake = p.run(done.values, s.args)
		changed, values := s.changes(old, done.values)
		pipe.Do(ctx, "multi")
		for i, key := range names(changed) {
			pipe.Do(ctx, "set", key, format(values[i]))
		}
		commit := pipe.Do(ctx, "exec")
		if err := c.finish(ctx, pipe, true); !errors.Is(commit.Err(), redis.Nil) {
			return done, err
		}
	}
}

// A luaClient is the queue of one region's commands.
type luaClient chan command

type command struct {
	step
	reads bool // and runs no script
	reply chan *redis.Cmd
}

func (c redisClient) pipeline(ctx context.Context, queue luaClient) {
	const most = 1024
	for {
		var batch []command
		select {
		case <-ctx.Done():
			return
		case first := <-queue:
			batch = append(batch, first)
		}
		for more := true; more && len(batch) < most; {
			select {
			case next := <-queue:
				batch = append(batch, next)
			default:
				more = false
			}
		}
		pipe, replies := c.conn.Pipeline(), make([]*redis.Cmd, len(batch))
		for i, b := range batch {
			args := []any{"evalsha", c.script, len(b.keys)}
			if b.reads {
				args = []any{"mget"}
			}
			for _, key := range b.keys {
				args = append(args, key)
			}
			for _, a := range b.args {
				args = append(args, format(a))
			}
			replies[i] = pipe.Do(ctx, args...)
		}
		err := c.finish(ctx, pipe, slices.ContainsFunc(batch, func(b command) bool { return !b.reads }))
		for i, b := range batch {
			if err != nil {
				replies[i].SetErr(err)
			}
			b.reply <- replies[i]
		}
	}
}

func (c luaClient) call(ctx context.Context, s step, reads bool) ([]any, error) {
	reply := make(chan *redis.Cmd, 1)
	c <- command{s, reads, reply} // it has room for one from each client
	select {
	case cmd := <-reply:
		return cmd.Slice()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (c luaClient) read(ctx context.Context, keys []int) ([]float64, error) {
	values, err := c.call(ctx, step{keys: keys}, true)
	return numbers(values), err
}

func (c luaClient) update(ctx context.Context, _ program, s step) (outcome, error) {
	parts, err := c.call(ctx, s, false)
	if err != nil {
		return outcome{}, err
	}
	done, found := outcome{attempts: 1, values: make([]float64, len(s.keys))}, numbers(parts)
	done.values[0] = found[0]
	for i := 1; i < len(found); i += 2 {
		done.wake, done.values[int(found[i])] = append(done.wake, int(found[i])), found[i+1]
	}
	return done, nil
}

func (c redisClient) finish(ctx context.Context, pipe redis.Pipeliner, writes bool) error {
	if c.waits && writes {
		pipe.Do(ctx, "wait", 1, 0)
	}
	_, err := pipe.Exec(ctx)
	return err
}

func (c redisClient) read(ctx context.Context, keys []int) ([]float64, error) {
	values, err := c.conn.MGet(ctx, names(keys)...).Result()
	return numbers(values), err
}

func numbers(replies []any) []float64 {
	values := make([]float64, len(replies))
	for i, reply := range replies {
		text, _ := reply.(string)
		values[i] = parse(text)
	}
	return values
}
