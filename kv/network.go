package kv

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/mulligan-kv/mulligan/internal/conf"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Regions is the number of regions. Node i is in region i mod Regions.
const Regions = transport.Regions

// A Network describes the delays added between processes. The zero value adds
// none.
type Network struct {
	// RoundTrip is indexed by the regions of sender and receiver. Each message
	// takes half of it.
	RoundTrip [Regions][Regions]time.Duration
	// Jitter is the most by which a message is delayed further, at random.
	Jitter time.Duration
	// Skew is the most by which two processes' clocks are set apart, at random.
	Skew time.Duration
}

func triangle(inside, d01, d02, d12 time.Duration) Network {
	return Network{RoundTrip: [Regions][Regions]time.Duration{{inside, d01, d02}, {d01, inside, d12}, {d02, d12, inside}}}
}

// Regional returns three zones that are 2 ms apart.
func Regional() Network {
	return triangle(0, 2*time.Millisecond, 2*time.Millisecond, 2*time.Millisecond)
}

// Global returns three continents that are 76, 103 and 163 ms apart, with a round
// trip of 1 ms inside each.
func Global() Network {
	return triangle(time.Millisecond, 76*time.Millisecond, 103*time.Millisecond, 163*time.Millisecond)
}

// maxDelay is the limit on each duration in a Network.
const maxDelay = 5 * time.Second

func (n Network) validate() error {
	all := []time.Duration{n.Jitter, n.Skew}
	for _, row := range n.RoundTrip {
		all = append(all, row[:]...)
	}
	for _, d := range all {
		if d < 0 || d > maxDelay {
			return fmt.Errorf("%w: a network's durations must be from 0 to %v, not %v", ErrConfig, maxDelay, d)
		}
	}
	return nil
}

// LoadNetwork returns the network called "none", "regional" or "global", or else
// the one in the TOML file of that name. Every line of the file is optional:
//
//	inside      = "1ms"   # round trip within a region
//	between_0_1 = "76ms"
//	between_0_2 = "103ms"
//	between_1_2 = "163ms"
//	jitter      = "2ms"
//	skew        = "20ms"
func LoadNetwork(name string) (Network, error) {
	switch name {
	case "none":
		return Network{}, nil
	case "regional":
		return Regional(), nil
	case "global":
		return Global(), nil
	}
	var file struct {
		Inside conf.Duration `toml:"inside"`
		D01    conf.Duration `toml:"between_0_1"`
		D02    conf.Duration `toml:"between_0_2"`
		D12    conf.Duration `toml:"between_1_2"`
		Jitter conf.Duration `toml:"jitter"`
		Skew   conf.Duration `toml:"skew"`
	}
	if err := conf.Load(name, &file); errors.Is(err, fs.ErrNotExist) {
		return Network{}, fmt.Errorf("%w: network %q is not none, regional, global or a file", ErrConfig, name)
	} else if err != nil {
		return Network{}, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	n := triangle(file.Inside.Duration, file.D01.Duration, file.D02.Duration, file.D12.Duration)
	n.Jitter, n.Skew = file.Jitter.Duration, file.Skew.Duration
	return n, n.validate()
}
