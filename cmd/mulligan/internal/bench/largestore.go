package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/kv"
)

const (
	// storeWindow outlasts any run, so that only the cap on its size trims a node's log, however slow the machine.
	storeWindow = time.Hour
	itemPrefix  = "item/"
	itemBytes   = 500
)

// itemKey scatters the items over the key space. The multiplier is odd, so no two get the same key, and no key is a prefix of another.
func itemKey(item int) string {
	return fmt.Sprintf("%s%016x", itemPrefix, uint64(item)*0x9e3779b97f4a7c15)
}

// itemValue returns random bytes, which cannot be compressed, and are the same each time.
func (t Trial) itemValue(item int) []byte {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], t.Seed)
	binary.BigEndian.PutUint64(seed[8:], uint64(item))
	value := make([]byte, itemBytes)
	_, _ = rand.NewChaCha8(seed).Read(value) // it never fails
	return value
}

// A batch is one request of a load.
type batch struct {
	firstItem   int
	sent, acked time.Time
}

// An oldKey was written early in the window, and overwritten after the load.
type oldKey struct {
	key       string
	at        time.Time // a moment at which it had the value then
	then, now []byte
}

// largeStore loads t.Keys keys, and times an operator's commands on them.
func (c Config) largeStore(ctx context.Context, d *Deployment, t Trial) (Sample, error) {
	var batches []batch
	var old oldKey
	err := t.withClient(ctx, func(cluster *kv.Cluster, client *kv.Client) (err error) {
		batches, err = t.loadItems(ctx, client)
		if err != nil {
			return fmt.Errorf("loading: %w", err)
		}
		err = c.awaitQuietNodes(ctx, d, t)
		if err != nil {
			return err
		}
		old, err = t.overwriteOldKey(ctx, cluster, client, batches)
		return err
	})
	if err != nil {
		return Sample{}, err
	}

	readings := Readings{}
	err = readings.repeat(showMS, time.Millisecond, c.Runs, func() error { return old.show(ctx, d) })
	if err != nil {
		return Sample{}, err
	}
	err = readings.repeat(historyMS, time.Millisecond, c.Runs, func() error { return old.history(ctx, d) })
	if err != nil {
		return Sample{}, err
	}
	// Every node is restarted before the search. The heap that a node grew for the load would hide what the search takes.
	err = c.restartEach(ctx, d, t, readings)
	if err != nil {
		return Sample{}, err
	}
	err = old.show(ctx, d)
	if err != nil {
		return Sample{}, fmt.Errorf("after the restarts: %w", err)
	}
	rises, err := d.memoryRises(func() error {
		return readings.repeat(findSeconds, time.Second, 1, func() error { return findNothing(ctx, d) })
	})
	if len(rises) > 0 {
		readings[findRiseMiB] = []float64{slices.Max(rises)}
	}
	return t.loaded(batches[len(batches)-1].acked.Sub(batches[0].sent), readings), err
}

func (t Trial) loadItems(ctx context.Context, client *kv.Client) (batches []batch, err error) {
	const batchKeys = 1000
	for first := 0; first < t.Keys; first += batchKeys {
		var writes []kv.Write
		for item := first; item < min(first+batchKeys, t.Keys); item++ {
			writes = append(writes, kv.Write{Key: itemKey(item), Value: t.itemValue(item)})
		}
		sent := time.Now()
		err = client.Write(ctx, writes...)
		if err != nil {
			return nil, err
		}
		batches = append(batches, batch{first, sent, time.Now()})
	}
	return batches, nil
}

// overwriteOldKey picks a key from near the start of the window, which a large load has pushed past its first batches.
// The new value makes a wrong answer about the past differ from the right one.
func (t Trial) overwriteOldKey(ctx context.Context, cluster *kv.Cluster, client *kv.Client, batches []batch) (oldKey, error) {
	archive := cluster.Archive()
	defer archive.Close()
	span, err := archive.Span(ctx)
	if err != nil {
		return oldKey{}, err
	}
	first := slices.IndexFunc(batches, func(b batch) bool { return b.acked.After(span.From.Time.Wall()) })
	if first < 0 {
		return oldKey{}, fmt.Errorf("the window has none of the load: it begins at %v", span.From)
	}
	margin := (len(batches) - first) / 20 // a full log is trimmed a little further by whatever is written next
	early := batches[first+margin]
	old := oldKey{key: itemKey(early.firstItem), at: early.acked, then: t.itemValue(early.firstItem), now: t.itemValue(t.Keys)}
	return old, client.Put(ctx, old.key, old.now)
}

func (k oldKey) show(ctx context.Context, d *Deployment) error {
	return d.expectValues(ctx, [][]byte{k.then}, "snapshot", "show", "--at", k.at.UTC().Format(time.RFC3339Nano), "--prefix", k.key)
}

func (k oldKey) history(ctx context.Context, d *Deployment) error {
	return d.expectValues(ctx, [][]byte{k.then, k.now}, "history", k.key)
}

// expectValues runs a command, and fails unless it lists just these values. They are random, so none is printed as text.
func (d *Deployment) expectValues(ctx context.Context, want [][]byte, args ...string) error {
	line := strings.Join(args, " ")
	out, err := d.command(ctx, append(args, "--json")...)
	if err != nil {
		return fmt.Errorf("%s: %w", line, err)
	}
	var got [][]byte
	for records := json.NewDecoder(bytes.NewReader(out)); ; {
		var record render.ValueJSON
		err = records.Decode(&record)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return fmt.Errorf("%s: %w", line, err)
		}
		got = append(got, record.ValueBase64)
	}
	if !slices.EqualFunc(got, want, bytes.Equal) {
		return fmt.Errorf("the result is wrong: %s lists %d values, which are not the %d that were written", line, len(got), len(want))
	}
	return nil
}

// restartEach times each node in turn, from SIGTERM until it serves again.
func (c Config) restartEach(ctx context.Context, d *Deployment, t Trial, readings Readings) error {
	for id := range t.Nodes {
		err := readings.repeat(restartSeconds, time.Second, 1, func() error {
			err := d.stopNode(id)
			if err != nil {
				return err
			}
			return d.resumeNode(ctx, id)
		})
		if err != nil {
			return err
		}
		err = c.awaitQuietNodes(ctx, d, t)
		if err != nil {
			return err
		}
	}
	return nil
}

// findNothing searches the whole window with a predicate that covers every item, and that none breaks.
func findNothing(ctx context.Context, d *Deployment) error {
	const predicate = "<predicate><conjClause><var><name>" + itemPrefix + "{id}</name><value>never</value></var></conjClause></predicate>"
	file := filepath.Join(d.dir, "never.xml")
	err := os.WriteFile(file, []byte(predicate), 0o644)
	if err != nil {
		return err
	}
	// The command fails when it finds nothing, as it does for any other reason. Only its words tell which.
	out, err := d.command(ctx, "snapshot", "find", "--predicate", file)
	switch {
	case err == nil:
		return fmt.Errorf("the result is wrong: snapshot find says: %s", out)
	case strings.Contains(err.Error(), "no committed state from"):
		return nil
	}
	return fmt.Errorf("snapshot find: %w", err)
}
