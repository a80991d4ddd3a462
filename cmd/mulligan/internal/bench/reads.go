package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	appReadMix = "read-mix"

	mixRows, mixPage = 20_000, 50
	// Each caller makes a request so often. Each region also writes the time to a key of its own, twenty times a second.
	mixEvery, beatEvery = 20 * time.Millisecond, 50 * time.Millisecond
)

// More names in Readings.
const (
	viewP50MS    = "view_p50_ms"
	viewP99MS    = "view_p99_ms"
	pageP99MS    = "page_p99_ms"
	ageMS        = "age_ms"
	feedLagMS    = "feed_lag_ms"
	readAttempts = "read_attempts"
	wakeP99MS    = "wake_p99_ms"
)

var (
	mixTable = runtime.Table[int]{Prefix: "row/"}
	beats    = runtime.Table[time.Time]{Prefix: "beat/"}
)

func rowName(row int) string { return fmt.Sprintf("%06d", row) }

// reads runs a service that is 95% reads, with a process in each region.
func (c Config) reads() (plan []comparison) {
	t := c.timed(appReadMix, global, 4*kv.Regions).on(Processes)
	t.Processes = kv.Regions
	watched := t
	watched.Watchers = 1000
	for _, t := range []Trial{t, watched} {
		plan = append(plan,
			quantity{t, viewP50MS}.report("view of one row, p50", " ms", target{}),
			quantity{t, viewP99MS}.report("view of one row, p99", " ms", target{atMost: 10}),
			quantity{t, pageP99MS}.report("view of a page, p99", " ms", target{atMost: 10}),
			quantity{t, ageMS}.report("oldest that a view showed", " ms", target{atMost: 500}),
			quantity{t, feedLagMS}.report("a watcher behind the views, at most", " ms", target{atMost: 50}),
			quantity{t, readAttempts}.report("most attempts of a Do that only reads", "", target{atMost: 2}),
			quantity{t, wakeP99MS}.report("the machine's delay in waking a sleeper, p99", " ms", target{}))
	}
	cpu := func(s Sample) float64 { return s.CPUSeconds }
	return append(plan, reading(t, "CPU of all processes", " s", cpu, target{}), reading(watched, "CPU of all processes", " s", cpu, target{}))
}

// measureReads gives each figure of the region that has the worst.
func (c Config) measureReads(ctx context.Context, t Trial) (worst Sample, err error) {
	before := childrenCPU()
	d, err := Deploy(ctx, c.Mulligan, kv.Global(), t.Nodes)
	if err != nil {
		return Sample{}, err
	}
	defer func() {
		err = errors.Join(err, d.Close())
		worst.CPUSeconds = (childrenCPU() - before).Seconds()
	}()
	t.Cluster = d.File(0)
	if err := t.loadMix(d.ctx); err != nil {
		return Sample{}, err
	}
	samples, errs := make([]Sample, t.Processes), make([]error, t.Processes)
	var running sync.WaitGroup
	for region := range t.Processes {
		own := t
		own.Cluster, own.Region, own.Clients = d.File(region), region, t.Clients/t.Processes
		running.Go(func() { samples[region], errs[region] = c.inChild(d.ctx, own) })
	}
	running.Wait()
	worst.Readings = Readings{}
	for _, s := range samples {
		if s.Unfinished {
			return s, nil
		}
		worst.Tasks, worst.Attempts, worst.Seconds = worst.Tasks+s.Tasks, worst.Attempts+s.Attempts, max(worst.Seconds, s.Seconds)
		for name, values := range s.Readings {
			worst.Readings[name] = []float64{slices.Max(slices.Concat(values, worst.Readings[name]))}
		}
	}
	return worst, errors.Join(errs...)
}

func (t Trial) loadMix(ctx context.Context) error {
	cluster, err := t.dial(ctx)
	if err != nil {
		return err
	}
	rows := map[string]int{}
	for row := range mixRows {
		rows[rowName(row)] = row
	}
	return errors.Join(mixTable.Load(ctx, cluster, rows), cluster.Close())
}

// A mix is one region's part of the service.
type mix struct {
	cluster *runtime.Cluster
	began   time.Time // what comes before is not measured
	fail    context.CancelCauseFunc
	writing sync.WaitGroup

	mu       sync.Mutex
	requests int
	times    Readings             // in milliseconds
	viewed   map[string]time.Time // when a view first showed each beat, by its key and value
	fed      map[string]time.Time // when the watcher got it
}

var errMixOver = errors.New("the run is over")

// readMix is the child's side.
func (t Trial) readMix(ctx context.Context, cluster *runtime.Cluster) (Sample, error) {
	const warmUp, windDown = 2 * time.Second, time.Second // the other regions begin and end a little apart
	m := &mix{cluster: cluster, began: time.Now().Add(warmUp), times: Readings{}, viewed: map[string]time.Time{}, fed: map[string]time.Time{}}
	beating, fail := context.WithCancelCause(ctx)
	m.fail = fail
	calling, stop := context.WithTimeoutCause(beating, warmUp+t.Duration, errMixOver)
	defer stop()
	var running, callers sync.WaitGroup
	running.Go(func() { m.every(beating, beatEvery, func() error { return m.beat(ctx, t.Region) }) })
	running.Go(func() { m.watch(beating, beats.Prefix) })
	for i := range t.Watchers {
		running.Go(func() { m.watch(beating, fmt.Sprint("idle/", i, "/")) })
	}
	callers.Go(func() { m.every(calling, 10*time.Millisecond, func() error { return m.viewBeats(calling) }) })
	callers.Go(func() { m.every(calling, beatEvery, func() error { return m.readBeats(calling) }) })
	callers.Go(func() { m.every(calling, mixEvery, m.timeWaking) })
	for caller := range t.Clients {
		r := rand.New(rand.NewPCG(t.Seed, uint64(t.Region*t.Clients+caller)))
		callers.Go(func() {
			_ = workload.Wait(calling, time.Duration(r.Int64N(int64(mixEvery)))) // if that has ended, so does the loop
			m.every(calling, mixEvery, func() error { return m.request(calling, r) })
		})
	}
	callers.Wait()
	_ = workload.Wait(beating, windDown) // likewise
	fail(errMixOver)
	running.Wait()
	m.writing.Wait()
	if cause := context.Cause(beating); !errors.Is(cause, errMixOver) {
		return Sample{}, cause
	}
	readings, err := m.readings()
	return Sample{Tasks: m.requests, Attempts: m.requests, Seconds: t.Duration.Seconds(), Readings: readings}, err
}

func (m *mix) every(ctx context.Context, interval time.Duration, do func() error) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		if err := do(); err != nil && ctx.Err() == nil {
			m.fail(err)
		}
		<-ticker.C
	}
}

func (m *mix) note(name string, value float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if time.Now().After(m.began) {
		m.times[name] = append(m.times[name], value)
	}
}

// timeWaking measures the machine alone. A view wakes a process four times, so its tail cannot be shorter than this one's.
func (m *mix) timeWaking() error {
	const nap = 5 * time.Millisecond
	began := time.Now()
	time.Sleep(nap)
	m.note(wakeP99MS, milliseconds(time.Since(began)-nap))
	return nil
}

// write does not wait for the commit, as the next request of a service would not.
func (m *mix) write(ctx context.Context, run func(*runtime.Tx) error) error {
	m.writing.Go(func() {
		if err := m.cluster.Do(context.WithoutCancel(ctx), run); err != nil {
			m.fail(err)
		}
	})
	return nil
}

func (m *mix) beat(ctx context.Context, region int) error {
	return m.write(ctx, func(tx *runtime.Tx) error {
		beats.Put(tx, strconv.Itoa(region), time.Now())
		return nil
	})
}

// request reads a row or a page, or one time in twenty adds to a row. That leaves the row's remainder as it was, so reads can be checked.
func (m *mix) request(ctx context.Context, r *rand.Rand) error {
	row, kind, began := r.IntN(mixRows-mixPage), r.IntN(20), time.Now()
	if began.After(m.began) {
		m.mu.Lock()
		m.requests++
		m.mu.Unlock()
	}
	if kind == 0 {
		return m.write(ctx, func(tx *runtime.Tx) error {
			n, _, err := mixTable.Get(tx, rowName(row))
			mixTable.Put(tx, rowName(row), n+mixRows)
			return err
		})
	}
	name, read := viewP99MS, readRow
	if kind <= 4 {
		name, read = pageP99MS, readPage
	}
	err := m.cluster.View(ctx, runtime.ViewOptions{}, func(tx *runtime.Tx) error { return read(tx, row) })
	if err == nil {
		m.note(name, milliseconds(time.Since(began)))
	}
	return err
}

func readRow(tx *runtime.Tx, row int) error {
	n, present, err := mixTable.Get(tx, rowName(row))
	if err == nil && (!present || n%mixRows != row) {
		return fmt.Errorf("the result is wrong: row %d is %d", row, n)
	}
	return err
}

func readPage(tx *runtime.Tx, after int) error {
	last := after
	for row, err := range mixTable.Range(tx, kv.Range{After: rowName(after), Limit: mixPage}) {
		if err != nil {
			return err
		}
		if row.Value%mixRows == last+1 {
			last++
		}
	}
	if last != after+mixPage {
		return fmt.Errorf("the result is wrong: the page after row %d has the rows only up to %d", after, last)
	}
	return nil
}

// viewBeats notes how old the oldest region's beat is. That overstates a view's age by up to the time between two beats.
func (m *mix) viewBeats(ctx context.Context) error {
	return m.cluster.View(ctx, runtime.ViewOptions{}, func(tx *runtime.Tx) error {
		for item, err := range tx.Scan(beats.Prefix) {
			written, malformed := beats.Decode(item.Value)
			if err := cmp.Or(err, malformed); err != nil {
				return err
			}
			m.note(ageMS, milliseconds(time.Since(written)))
			m.noteFirst(m.viewed, item.Key, item.Value)
		}
		return nil
	})
}

func (m *mix) noteFirst(times map[string]time.Time, key string, value []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if beat := key + string(value); times[beat].IsZero() {
		times[beat] = time.Now()
	}
}

// readBeats reads the hottest keys there are, in a transaction.
func (m *mix) readBeats(ctx context.Context) error {
	attempts := 0
	err := m.cluster.Do(ctx, func(tx *runtime.Tx) error {
		attempts++
		_, err := tx.GetMany(numbered(beats.Prefix, kv.Regions))
		return err
	})
	m.note(readAttempts, float64(attempts))
	return err
}

func (m *mix) watch(ctx context.Context, prefix string) {
	for commit, err := range m.cluster.Watch(ctx, runtime.WatchOptions{Prefixes: []string{prefix}}) {
		if err != nil {
			m.fail(err)
		}
		for _, w := range commit.Writes {
			m.noteFirst(m.fed, w.Key, w.Value)
		}
	}
}

func (m *mix) readings() (Readings, error) {
	for beat, viewed := range m.viewed {
		fed, ok := m.fed[beat]
		if viewed.Before(m.began) {
			continue
		} else if !ok {
			return nil, fmt.Errorf("the result is wrong: a view showed %s, and the feed never did", beat)
		}
		m.times[feedLagMS] = append(m.times[feedLagMS], max(0, milliseconds(fed.Sub(viewed))))
	}
	readings := Readings{}
	m.times[viewP50MS] = m.times[viewP99MS]
	for name, share := range map[string]float64{viewP50MS: 0.5, viewP99MS: 0.99, pageP99MS: 0.99, wakeP99MS: 0.99, ageMS: 1, feedLagMS: 1, readAttempts: 1} {
		if values := slices.Sorted(slices.Values(m.times[name])); len(values) > 0 {
			readings[name] = []float64{values[int(share*float64(len(values)-1))]}
		}
	}
	return readings, nil
}
