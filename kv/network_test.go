package kv_test

import (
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
