package bench

import (
	"context"
	"fmt"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
)

const (
	queuePrefix = "queue/"
	queueWindow = 2 * time.Second
	// reclaimedAfter is when a deletion should cost nothing: it has expired, and the servers have had 10 s to agree on that.
	// Scanning until a scan is fast would end sooner, but would report the luckiest scan.
	reclaimedAfter = max(queueWindow, wire.MaxDelay) + 10*time.Second
)

// queue times scans of an empty queue, before and after t.Keys items have passed through it.
func (c Config) queue(ctx context.Context, d *Deployment, t Trial) (s Sample, err error) {
	err = t.withClient(ctx, func(_ *kv.Cluster, client *kv.Client) error {
		const scans = 9
		readings := Readings{}
		scan := func() error { return scanEmptyQueue(ctx, client) }
		err := scan() // the first request also pays for connecting
		if err != nil {
			return err
		}
		err = readings.repeat(firstScanMS, time.Millisecond, scans, scan)
		if err != nil {
			return err
		}
		began := time.Now()
		err = t.passItems(ctx, client)
		if err != nil {
			return err
		}
		s = t.loaded(time.Since(began), readings)
		err = readings.repeat(deletedScanMS, time.Millisecond, 1, scan)
		if err != nil {
			return err
		}
		err = workload.Wait(ctx, reclaimedAfter)
		if err != nil {
			return err
		}
		err = c.awaitQuietNodes(ctx, d, t)
		if err != nil {
			return err
		}
		return readings.repeat(expiredScanMS, time.Millisecond, scans, scan)
	})
	return s, err
}

func scanEmptyQueue(ctx context.Context, client *kv.Client) error {
	for item, err := range client.Scan(ctx, queuePrefix) {
		if err != nil {
			return err
		}
		return fmt.Errorf("the result is wrong: the queue should be empty, and has %s", item.Key)
	}
	return nil
}

// passItems puts, reads and deletes t.Keys items, a batch at a time.
func (t Trial) passItems(ctx context.Context, client *kv.Client) error {
	const batchKeys = 2000
	for first := 0; first < t.Keys; first += batchKeys {
		var keys []string
		var writes []kv.Write
		for item := first; item < min(first+batchKeys, t.Keys); item++ {
			key := fmt.Sprintf("%s%09d", queuePrefix, item)
			keys = append(keys, key)
			writes = append(writes, kv.Write{Key: key, Value: []byte(key)})
		}
		err := client.Write(ctx, writes...)
		if err != nil {
			return err
		}
		items, err := client.GetMany(ctx, keys)
		if err != nil {
			return err
		}
		for i, item := range items {
			if string(item.Value) != keys[i] {
				return fmt.Errorf("the result is wrong: %s is %q just after it was put", keys[i], item.Value)
			}
			writes[i] = kv.Write{Key: keys[i], Replaces: item.Versions}
		}
		err = client.Write(ctx, writes...)
		if err != nil {
			return err
		}
	}
	return nil
}
