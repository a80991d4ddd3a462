package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/kv"
)

// The causes with which a run is stopped, and counted as unfinished.
var (
	errTooLong  = errors.New("not done in time")
	errTooLarge = fmt.Errorf("its processes held more than %d MiB", mostMiB)
)

// mostMiB bounds the resident memory of a watched run's servers and callers together.
const mostMiB = 8 << 10

// measureWatched starts servers for t, and a process for its callers. It watches them from outside, so that
// it can end a run that hangs or grows without bound.
func (c Config) measureWatched(ctx context.Context, t Trial) (_ Sample, err error) {
	port, err := FreePorts(1)
	if err != nil {
		return Sample{}, err
	}
	d, err := Deploy(ctx, c.Mulligan, kv.Network{}, t.Nodes, "--metrics", Loopback(port))
	if err != nil {
		return Sample{}, err
	}
	defer func() { err = errors.Join(err, d.Close()) }()

	var heap []Usage
	var helpers sync.WaitGroup
	run, stop := context.WithCancelCause(d.ctx)
	helpers.Go(func() { stop(limitMemory(run)) })
	helpers.Go(func() { heap = sampleHeap(run, Loopback(port), t.Duration) })
	if t.Busy {
		helpers.Go(func() { keepBusy(run) })
	}
	t.Cluster = d.File(0)
	s, err := c.inChild(run, t)
	stop(nil)
	helpers.Wait()
	if err != nil {
		return Sample{}, err
	}
	log, err := os.ReadFile(d.coordinatorLog())
	s.Coordinator = heap
	s.Absences = strings.Count(string(log), "state=absent")
	s.Expulsions = strings.Count(string(log), "clients expelled")
	return s, err
}

// limitMemory returns errTooLarge once this process's children hold too much, or nil once ctx has ended.
func limitMemory(ctx context.Context) error {
	for childrenMiB() <= mostMiB {
		err := workload.Wait(ctx, 250*time.Millisecond)
		if err != nil {
			return nil
		}
	}
	return errTooLarge
}

// childrenMiB is the resident memory of this process's children, or zero where there is no /proc.
func childrenMiB() (total float64) {
	self := strconv.Itoa(os.Getpid())
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		status := "/proc/" + entry.Name() + "/status"
		if procField(status, "PPid") == self {
			total += procMiB(status, "VmRSS")
		}
	}
	return total
}

// sampleHeap reads a server's heap from its metrics, for the given length of time. A reading that fails is left out.
func sampleHeap(ctx context.Context, address string, length time.Duration) (usage []Usage) {
	const samples = 90
	ctx, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	began := time.Now()
	for {
		err := workload.Wait(ctx, max(length/samples, 10*time.Millisecond))
		if err != nil {
			return usage
		}
		size, err := readMetric(ctx, address, "go_memstats_heap_alloc_bytes")
		if err == nil {
			usage = append(usage, Usage{Seconds: time.Since(began).Seconds(), Heap: size / mib})
		}
	}
}

func readMetric(ctx context.Context, address, name string) (float64, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	request.Header.Set("Accept-Encoding", "identity") // compression would add to the heap that is measured
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(page), "\n"+name+" ")
	value, _, _ := strings.Cut(rest, "\n")
	return strconv.ParseFloat(value, 64)
}

// keepBusy spins two threads for each core until ctx ends, as other programs on a busy machine would.
func keepBusy(ctx context.Context) {
	threads := 2 * runtime.NumCPU()
	before := runtime.GOMAXPROCS(threads + 1) // one is left for watching the run
	defer runtime.GOMAXPROCS(before)
	var spinning sync.WaitGroup
	for range threads {
		spinning.Go(func() {
			for ctx.Err() == nil {
				continue
			}
		})
	}
	spinning.Wait()
}
