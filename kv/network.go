package kv

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/conf"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Regions is the number of regions in a simulated network that names no other.
const Regions = 3

// A Network describes the delays added between processes. The zero value adds none. An embedded cluster's node i is in
// region i mod [Network.Regions], and its coordinator in region 0.
//
// A network only delays messages. The cluster measures its round trips, as it would real ones.
type Network struct {
	// RoundTrip is indexed by the regions of sender and receiver. Each message
	// takes half of it. For another number of regions, see [NewNetwork].
	RoundTrip [Regions][Regions]time.Duration
	// Jitter is the most by which a message is delayed further, at random.
	Jitter time.Duration
	// Skew is the most by which two processes' clocks are set apart, at random.
	Skew time.Duration

	all *[][]time.Duration // if the number of regions is not Regions; RoundTrip overrides its corner
}

// NewNetwork returns a network of as many regions as the square roundTrip has rows.
func NewNetwork(roundTrip [][]time.Duration) (n Network, _ error) {
	regions := len(roundTrip)
	if regions < 1 || regions > MaxNodes || slices.ContainsFunc(roundTrip, func(row []time.Duration) bool { return len(row) != regions }) {
		return n, fmt.Errorf("%w: a network's round trips form a square of 1 to %d regions", ErrConfig, MaxNodes)
	}
	all := make([][]time.Duration, regions)
	for from, row := range roundTrip {
		if all[from] = slices.Clone(row); from < Regions {
			copy(n.RoundTrip[from][:], row)
		}
	}
	if regions != Regions {
		n.all = &all
	}
	return n, n.validate()
}

// Regions returns the number of regions.
func (n Network) Regions() int {
	if n.all == nil {
		return Regions
	}
	return len(*n.all)
}

// Between returns the round trip between two of the network's regions.
func (n Network) Between(from, to int) time.Duration {
	if max(from, to) < Regions {
		return n.RoundTrip[from][to]
	}
	return (*n.all)[from][to]
}

func (n Network) delays() transport.Delays {
	return transport.Simulate(n.Regions(), n.Between, n.Jitter, n.Skew)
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

func (n Network) validate() error { return checkDelays(n.delays()) }

func checkDelays(delays transport.Delays) error {
	for _, row := range delays.RoundTrip {
		if len(row) != len(delays.RoundTrip) {
			return fmt.Errorf("%w: a network's round trips form a square", ErrConfig)
		}
	}
	for _, d := range append(slices.Concat(delays.RoundTrip...), delays.Jitter, delays.Skew) {
		if d < 0 || d > distance.Longest {
			return fmt.Errorf("%w: a network's durations must be from 0 to %v, not %v", ErrConfig, distance.Longest, d)
		}
	}
	return nil
}

// LoadNetwork returns the network called "none", "regional" or "global", or else
// the one in the TOML file of that name. Every line of the file is optional:
//
//	inside      = "1ms"   # round trip within a region
//	between_0_1 = "76ms"  # and so on, for any pair
//	between_0_2 = "103ms"
//	between_1_2 = "163ms"
//	jitter      = "2ms"
//	skew        = "20ms"
//
// The network has as many regions as its lines name, and at least [Regions].
func LoadNetwork(name string) (Network, error) {
	switch name {
	case "none":
		return Network{}, nil
	case "regional":
		return Regional(), nil
	case "global":
		return Global(), nil
	}
	var file map[string]conf.Duration
	if err := conf.Load(name, &file); errors.Is(err, fs.ErrNotExist) {
		return Network{}, fmt.Errorf("%w: network %q is not none, regional, global or a file", ErrConfig, name)
	} else if err != nil {
		return Network{}, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	roundTrip, err := readRoundTrips(file)
	if err != nil {
		return Network{}, fmt.Errorf("%w: %s: %w", ErrConfig, text.Printable(name), err)
	}
	n, err := NewNetwork(roundTrip)
	if err != nil {
		return Network{}, err
	}
	n.Jitter, n.Skew = file["jitter"].Duration, file["skew"].Duration
	return n, n.validate()
}

var pairSetting = regexp.MustCompile(`^between_(0|[1-9]\d{0,5})_(0|[1-9]\d{0,5})$`)

func readRoundTrips(file map[string]conf.Duration) ([][]time.Duration, error) {
	regions, pairs := Regions, map[[2]int]time.Duration{}
	for _, setting := range slices.Sorted(maps.Keys(file)) {
		if slices.Contains([]string{"inside", "jitter", "skew"}, setting) {
			continue
		}
		match := pairSetting.FindStringSubmatch(setting)
		if match == nil {
			return nil, fmt.Errorf("unknown setting %s", text.Quote(setting))
		}
		a, _ := strconv.Atoi(match[1])
		b, _ := strconv.Atoi(match[2])
		if a >= b || b >= MaxNodes {
			return nil, fmt.Errorf("%s must name two regions from 0 to %d, the lower first", setting, MaxNodes-1)
		}
		regions, pairs[[2]int{a, b}] = max(regions, b+1), file[setting].Duration
	}
	roundTrip := make([][]time.Duration, regions)
	for from := range roundTrip {
		for to := range roundTrip {
			d, given := pairs[[2]int{min(from, to), max(from, to)}]
			if from == to {
				d = file["inside"].Duration
			} else if !given && regions > Regions { // a slip of the hand would put two continents side by side
				return nil, fmt.Errorf("it has %d regions, but no between_%d_%d", regions, min(from, to), max(from, to))
			}
			roundTrip[from] = append(roundTrip[from], d)
		}
	}
	return roundTrip, nil
}
