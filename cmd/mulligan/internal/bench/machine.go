package bench

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"runtime/metrics"
	"strconv"
	"strings"
	"time"
)

const mib = 1 << 20

// hardware describes this machine in one line.
func hardware() string {
	about := fmt.Sprintf("%d cores", runtime.NumCPU())
	if model := procField("/proc/cpuinfo", "model name"); model != "" {
		about += " of " + model
	}
	if memory := procMiB("/proc/meminfo", "MemTotal"); memory > 0 {
		about += fmt.Sprintf(", %.1f GiB", memory/1024)
	}
	return fmt.Sprintf("%s, %s/%s, %s", about, runtime.GOOS, runtime.GOARCH, runtime.Version())
}

// procField returns a field of a file in /proc, or "" where there is none.
func procField(file, name string) string {
	contents, _ := os.ReadFile(file)
	for line := range strings.Lines(string(contents)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func procMiB(file, name string) float64 {
	kib, _ := strconv.ParseFloat(strings.TrimSuffix(procField(file, name), " kB"), 64)
	return kib / 1024
}

func residentMiB(field string) float64 { return procMiB("/proc/self/status", field) }

// Usage is what a run held at one moment. Heap is what the last collection found live.
type Usage struct {
	Seconds float64 `json:"seconds"`
	Heap    float64 `json:"heap_mib"`
	RSS     float64 `json:"rss_mib"`
	Disk    float64 `json:"disk_mib"`
}

var resources = []struct {
	name string
	of   func(Usage) float64
}{
	{"heap", func(u Usage) float64 { return u.Heap }},
	{"RSS", func(u Usage) float64 { return u.RSS }},
	{"disk", func(u Usage) float64 { return u.Disk }},
}

// sampleUsage watches this process, and dir unless that is empty, through a run of the given length.
func sampleUsage(dir string, length time.Duration) (stop func() []Usage) {
	const samples = 300
	stopped, result := make(chan struct{}), make(chan []Usage)
	go func() {
		began, tick := time.Now(), time.Tick(max(length/samples, 10*time.Millisecond))
		heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		var usage []Usage
		for {
			select {
			case <-tick:
				metrics.Read(heap)
				usage = append(usage, Usage{time.Since(began).Seconds(), float64(heap[0].Value.Uint64()) / mib, residentMiB("VmRSS"), diskMiB(dir)})
			case <-stopped:
				result <- usage
				return
			}
		}
	}()
	return func() []Usage {
		close(stopped)
		return <-result
	}
}

// diskMiB ignores errors, since the store deletes files as it goes.
func diskMiB(dir string) float64 {
	var size int64
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return float64(size) / mib
}
