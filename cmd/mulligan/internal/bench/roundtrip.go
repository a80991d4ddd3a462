package bench

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

// RoundTrips are those that an idle simulated network really had.
type RoundTrips struct {
	Network string `json:"network"`
	// MS is indexed by the regions of client and node.
	MS [kv.Regions][kv.Regions]float64 `json:"ms"`
}

// probe times reads from each region. One with a quorum of r ends with the answer of the
// r-th nearest node, so the three quorums give the round trips to the three regions.
func probe(ctx context.Context, name string) (RoundTrips, error) {
	trips := RoundTrips{Network: name}
	network, err := kv.LoadNetwork(name)
	if err != nil {
		return trips, err
	}
	store, err := kv.Open(kv.Config{Nodes: kv.Regions, Network: network, NoSync: true})
	if err != nil {
		return trips, err
	}
	var errs [kv.Regions]error
	var regions sync.WaitGroup
	for from, planned := range network.RoundTrip {
		regions.Go(func() {
			nearest := []int{from, (from + 1) % kv.Regions, (from + 2) % kv.Regions}
			slices.SortStableFunc(nearest, func(a, b int) int { return cmp.Compare(planned[a], planned[b]) })
			for i, to := range nearest {
				if trips.MS[from][to], errs[from] = timeQuorum(ctx, store, from, i+1); errs[from] != nil {
					return
				}
			}
		})
	}
	regions.Wait()
	return trips, errors.Join(append(errs[:], store.Close())...)
}

func timeQuorum(ctx context.Context, store *kv.Cluster, region, r int) (float64, error) {
	client, err := store.Client(kv.ClientConfig{Region: region, R: r})
	if err != nil {
		return 0, err
	}
	defer client.Close()
	return MedianMS(func() error {
		_, err := client.Get(ctx, "probe")
		return err
	})
}

// MedianMS makes a request a few times, and returns the median of its milliseconds.
func MedianMS(request func() error) (float64, error) {
	took := make([]float64, 5)
	for i := range took {
		began := time.Now()
		if err := request(); err != nil {
			return 0, err
		}
		took[i] = milliseconds(time.Since(began))
	}
	return spreadOf(took).Median, nil
}
