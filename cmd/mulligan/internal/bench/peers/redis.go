package main

import (
	"context"
	"errors"
	"net"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
)

// startRedis starts one server in region 0, with no persistence.
func (r *rig) startRedis(ctx context.Context) (dialer, error) {
	port, err := bench.FreePorts(1)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(ctx)
	r.atEnd(stop)
	server := bench.Command(ctx, "redis-server", "--bind", "127.0.0.1", "--port", strconv.Itoa(port), "--save", "", "--appendonly", "no", "--dir", r.dir)
	if err := server.Start(); err != nil {
		return nil, err
	}
	r.atEnd(func() {
		stop()
		_ = server.Wait() // reports only that it was stopped
	})
	if err := bench.Await(ctx, func() error {
		conn, err := net.Dial("tcp", bench.Loopback(port))
		if err != nil {
			return err
		}
		return conn.Close()
	}); err != nil {
		return nil, err
	}
	return func(region int) (client, error) {
		address, err := r.route(region, 0, bench.Loopback(port))
		if err != nil {
			return nil, err
		}
		// A WATCH belongs to its connection, so a retry on a new one would commit unguarded.
		pool := redis.NewClient(&redis.Options{Addr: address, Protocol: 2, PoolSize: 1, MaxRetries: -1, ReadTimeout: time.Minute})
		conn := pool.Conn()
		r.atEnd(func() {
			conn.Close()
			pool.Close()
		})
		return redisClient{conn}, nil
	}, nil
}

type redisClient struct{ conn *redis.Conn }

// update takes two round trips an attempt. The driver's own Watch would take four.
func (c redisClient) update(ctx context.Context, key string, reads []string, f func([]string) string) error {
	for {
		values, err := c.watch(ctx, reads)
		if err != nil {
			return err
		}
		commit := c.conn.TxPipeline()
		commit.Set(ctx, key, f(values), 0)
		if _, err := commit.Exec(ctx); !errors.Is(err, redis.TxFailedErr) {
			return err
		}
	}
}

func (c redisClient) watch(ctx context.Context, keys []string) ([]string, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	watch := append(make([]any, 0, 1+len(keys)), "watch")
	for _, key := range keys {
		watch = append(watch, key)
	}
	pipe := c.conn.Pipeline()
	pipe.Do(ctx, watch...)
	values := pipe.MGet(ctx, keys...)
	_, err := pipe.Exec(ctx)
	return texts(values.Val()), err
}

func (c redisClient) read(ctx context.Context, keys []string) ([]string, error) {
	values, err := c.conn.MGet(ctx, keys...).Result()
	return texts(values), err
}

func texts(replies []any) []string {
	values := make([]string, len(replies))
	for i, reply := range replies {
		values[i], _ = reply.(string)
	}
	return values
}
