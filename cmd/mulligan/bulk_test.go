package main

import (
	"bytes"
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// No message between processes can hold all that these tasks read.
func TestTaskReadsMoreThanAMessageHolds(t *testing.T) {
	long(t)
	t.Parallel()
	c := newLiveCluster(t)
	for _, line := range []string{"node --id 0", "node --id 1", "node --id 2", "coordinator"} {
		c.start(line)
	}
	c.awaitReady()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	cluster, err := runtime.Dial(ctx, kv.DialConfig{File: c.file}, runtime.Telemetry{})
	c.check(err)
	defer cluster.Close()
	client, err := cluster.Store().Client(kv.ClientConfig{W: 3, Timeout: 20 * time.Second})
	c.check(err)
	defer client.Close()

	// The same few keys many times over make the same reply, and spare the disks.
	const values, distinct = 66, 3
	value := func(i int) []byte { return bytes.Repeat([]byte{byte(i % distinct)}, kv.MaxValueBytes) }
	keys := make([]string, values)
	for i := range keys {
		if keys[i] = fmt.Sprint("big/", i%distinct); i < distinct {
			c.check(client.Put(ctx, keys[i], value(i)))
		}
	}
	for _, mode := range []runtime.Mode{runtime.Optimistic, runtime.Locked} {
		summary, err := cluster.Run(ctx, runtime.Job{
			Tasks: 2, Options: runtime.Options{Mode: mode, Clients: 2},
			Keys: func(task int) runtime.Keys {
				return runtime.Keys{Reads: keys[:values*task], Writes: []string{"locked"}}
			},
			Run: func(tx *runtime.Tx, task int) error {
				got, err := tx.GetMany(keys[:values*task])
				for i := range got {
					if !bytes.Equal(got[i], value(i)) {
						return fmt.Errorf("read %d has the wrong value", i)
					}
				}
				return err
			},
		})
		if err != nil || summary.Tasks != 2 {
			t.Errorf("%s: %+v, %v", mode, summary, err)
		}
	}
}
