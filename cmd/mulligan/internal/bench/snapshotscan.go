package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

const rowPrefix = "row/"

// snapshotScan writes t.Keys small keys from region 0, and reads them back there with one scan of a snapshot.
func (t Trial) snapshotScan(ctx context.Context, cluster *kv.Cluster) (_ Sample, err error) {
	client, err := cluster.Client(kv.ClientConfig{Timeout: time.Minute})
	if err != nil {
		return Sample{}, err
	}
	defer client.Close()
	rows := make([]kv.Write, t.Keys) // in key order
	for i := range rows {
		rows[i] = kv.Write{Key: fmt.Sprintf("%s%07d", rowPrefix, i), Value: []byte(strconv.Itoa(i))}
	}

	began := time.Now()
	err = writeSideBySide(ctx, client, rows, t.Clients)
	if err != nil {
		return Sample{}, err
	}
	writing := time.Since(began)
	err = client.Close() // it waits for the last replica, whose work would otherwise count against the reading
	if err != nil {
		return Sample{}, err
	}
	readings := Readings{writeSeconds: {writing.Seconds()}}
	err = readings.repeat(readSeconds, time.Second, 1, func() error { return readBack(ctx, cluster, rows) })
	return t.loaded(writing, readings), err
}

// writeSideBySide deals rows out in batches to so many writers.
func writeSideBySide(ctx context.Context, client *kv.Client, rows []kv.Write, writers int) error {
	const batchKeys = 4096
	batches := slices.Collect(slices.Chunk(rows, batchKeys))
	failures := make([]error, writers)
	var writing sync.WaitGroup
	for writer := range writers {
		writing.Go(func() {
			for i := writer; i < len(batches) && failures[writer] == nil; i += writers {
				failures[writer] = client.Write(ctx, batches[i]...)
			}
		})
	}
	writing.Wait()
	return errors.Join(failures...)
}

// readBack fails unless the latest snapshot has just these rows.
func readBack(ctx context.Context, cluster *kv.Cluster, rows []kv.Write) error {
	archive := cluster.Archive()
	defer archive.Close()
	state, err := archive.Latest(ctx)
	if err != nil {
		return err
	}
	read := 0
	for item, err := range state.Scan(ctx, rowPrefix) {
		if err != nil {
			return err
		}
		if read == len(rows) || item.Key != rows[read].Key || !slices.Equal(item.Value, rows[read].Value) {
			return fmt.Errorf("the result is wrong: row %d of the snapshot is %s = %q", read, item.Key, item.Value)
		}
		read++
	}
	if read < len(rows) {
		return fmt.Errorf("the result is wrong: the snapshot has %d of %d rows", read, len(rows))
	}
	return nil
}
