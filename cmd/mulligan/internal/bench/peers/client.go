package main

import (
	"context"
	"math"
	"strconv"
)

// A client has a connection of its own to a store.
type client interface {
	// update runs p on a step's keys, atomically.
	update(ctx context.Context, p program, s step) (outcome, error)
	read(ctx context.Context, keys []int) ([]float64, error)
}

// An outcome has at least the first value and those at the places to wake.
type outcome struct {
	attempts int
	values   []float64
	wake     []int
}

// A dialer returns a new client in a region.
type dialer func(region int) (client, error)

func (s step) changes(old, now []float64) (keys []int, values []float64) {
	for i, v := range now {
		if v != old[i] && !math.IsNaN(v) {
			keys, values = append(keys, s.keys[i]), append(values, v)
		}
	}
	return keys, values
}

func names(keys []int) []string {
	all := make([]string, len(keys))
	for i, key := range keys {
		all[i] = strconv.Itoa(key)
	}
	return all
}

func format(v float64) string { return strconv.FormatFloat(v, 'g', -1, 64) }

func parse(text string) float64 {
	if text == "" {
		return absent
	}
	v, _ := strconv.ParseFloat(text, 64) // the check shows up anything else
	return v
}

// memory is no store at all, for one thread.
type memory []float64

func (m memory) update(ctx context.Context, p program, s step) (outcome, error) {
	values, _ := m.read(ctx, s.keys)
	wake := p.run(values, s.args)
	for i, key := range s.keys {
		m[key] = values[i]
	}
	return outcome{1, values, wake}, nil
}

func (m memory) read(_ context.Context, keys []int) ([]float64, error) {
	values := make([]float64, len(keys))
	for i, key := range keys {
		values[i] = m[key]
	}
	return values, nil
}
