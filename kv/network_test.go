package kv_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

func TestNamedNetworksDelayAsDocumented(t *testing.T) {
	// From region 1, in milliseconds, for R=1, 2 and 3.
	for name, delays := range map[string][]time.Duration{"none": {0, 0, 0}, "regional": {0, 2, 2}, "global": {1, 76, 163}} {
		t.Run(name, func(t *testing.T) {
			network, err := kv.LoadNetwork(name)
			must(t, err)
			withCluster(t, kv.Config{Network: network}, func(t *testing.T, c *kv.Cluster) {
				for i, delay := range delays {
					u := connect(t, c, kv.ClientConfig{Region: 1, R: i + 1})
					takes(t, delay*time.Millisecond, func() { u.expect("k", absent) })
				}
			})
		})
	}
}

func TestNetworkFiles(t *testing.T) {
	const file = `inside = "1ms" # within a region
between_0_1 = "76ms"
between_0_2 = "103ms"
between_1_2 = "0.163s"
jitter = "2ms"
skew = "20ms"
`
	want := kv.Global()
	want.Jitter, want.Skew = 2*time.Millisecond, 20*time.Millisecond
	for name, content := range map[string]string{
		"plain":   file,
		"Notepad": "\ufeff" + strings.ReplaceAll(file, "\n", "\r\n"),
		"UTF-16":  "\xff\xfe" + strings.Join(strings.Split(file, ""), "\x00") + "\x00",
	} {
		if got, err := kv.LoadNetwork(writeFile(t, "net.toml", content)); err != nil || got != want {
			t.Errorf("%s: got %v, %v; want %v", name, got, err, want)
		}
	}
}

func TestBadNetworkFiles(t *testing.T) {
	for content, cause := range map[string]string{
		`jitter = 2`:           "not a duration with a unit",
		`jitter = "-2ms"`:      "from 0 to 5s, not -2ms",
		`skew = "1h"`:          "from 0 to 5s, not 1h",
		`jiter = "2ms"`:        `unknown setting "jiter"`,
		"# slow\nskew = \"2ms": "net.toml:2:",
	} {
		_, err := kv.LoadNetwork(writeFile(t, "net.toml", content))
		refused(t, err, cause)
	}
	_, err := kv.LoadNetwork("globl")
	refused(t, err, "not none, regional, global or a file")
}

func TestNetworkFileOfFourRegions(t *testing.T) {
	const three = "inside = '2ms'\nbetween_0_1 = '10ms'\nbetween_0_2 = '20ms'\nbetween_1_2 = '30ms'\n"
	network, err := kv.LoadNetwork(writeFile(t, "net.toml", three+"between_0_3 = '60ms'\nbetween_1_3 = '50ms'\nbetween_2_3 = '40ms'"))
	if err != nil || network.Regions() != 4 {
		t.Fatalf("%+v, %v", network, err)
	}
	withCluster(t, kv.Config{Nodes: 4, Replicas: 4, Network: network}, func(t *testing.T, c *kv.Cluster) {
		for r, want := range []time.Duration{2, 40, 50, 60} {
			client, err := c.Client(kv.ClientConfig{Region: 3, R: r + 1})
			if err != nil {
				t.Fatal(err)
			}
			began := time.Now()
			if _, err := client.Get(t.Context(), "k"); err != nil || time.Since(began) != want*time.Millisecond {
				t.Errorf("a read of %d took %v, not %d ms: %v", r+1, time.Since(began), want, err)
			}
			client.Close()
		}
	})
	for line, want := range map[string]string{"between_0_3 = '1ms'": "no between_1_3", "between_2_1 = '1ms'": "the lower first", "between_0_64 = '1ms'": "from 0 to 63"} {
		if _, err := kv.LoadNetwork(writeFile(t, "net.toml", three+line)); !errors.Is(err, kv.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}
