package runtime

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/monitor"
)

type stockRow struct {
	Count    int  `json:"count"`
	Oversold bool `json:"oversold,omitempty"`
}

var (
	stockRows = Table[stockRow]{Prefix: "stock/"}
	stateRows = Table[string]{Prefix: "state/"}
)

// stocking returns a job that writes healthy rows, with a predicate for each named literal.
func stocking(literals map[string]monitor.Literal) Job {
	job := Job{Tasks: 4, Run: func(tx *Tx, task int) error {
		stockRows.Put(tx, strconv.Itoa(task), stockRow{Count: task})
		stateRows.Put(tx, strconv.Itoa(task), "fine")
		tx.Delete("scratch")
		return nil
	}}
	for name, l := range literals {
		job.Predicates = append(job.Predicates, monitor.Never(name, l))
	}
	return job
}

// wantWarnings runs job, and checks that just these predicates are warned of, once and for this cause.
func wantWarnings(t *testing.T, c *Cluster, job Job, causes map[string]string) {
	t.Helper()
	got := map[string][]string{}
	job.OnWarning = func(w monitor.Warning) { got[w.Predicate] = append(got[w.Predicate], w.Cause) }
	mustRun(t, c, job)
	for name, cause := range causes {
		if len(got[name]) != 1 || !strings.Contains(got[name][0], cause) {
			t.Errorf("%s: got %q, want %q", name, got[name], cause)
		}
		delete(got, name)
	}
	if len(got) > 0 {
		t.Errorf("false warnings: %q", got)
	}
}

func TestOnlyPredicatesThatCannotMatchAreWarnedOf(t *testing.T) {
	long(t)
	negative := func(key string) monitor.Literal { return monitor.Compare(key, monitor.OpLess, 0) }
	for _, strategy := range []Strategy{Selective, Global, Checkpoint, Restart, Off} {
		t.Run(string(strategy), func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				mustRun(t, c, one(raise("earlier")))
				job := stocking(map[string]monitor.Literal{
					"quoted": monitor.Equal("state/{id}", "oversold"),
					"struct": negative("stock/{id}"),
					"glob":   negative("stock/*").In("count"),
					"key":    negative("stok/{id}").In("count"),
					"field":  negative("stock/{id}").In("Count"),

					"good string":  monitor.Equal("state/{id}", "oversold").In("."),
					"good field":   negative("stock/{id}").In("count"),
					"good omitted": monitor.Equal("stock/{id}", "true").In("oversold"),
					"good earlier": negative("earlier"),
					"good deleted": negative("scratch"),
				})
				job.Predicates = append(job.Predicates, monitor.MutualExclusion("good lock", "held/{file}/{by}"))
				job.Rollback = strategy
				wantWarnings(t, c, job, map[string]string{
					"quoted": `write In(".")`, "struct": `<field>: "count"`, "glob": "stock/{name}",
					"key": "check the spelling", "field": `no row has that field`,
				})
			})
		})
	}
}

func TestFieldThatAppearsLateIsNotWarnedOf(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, one(func(tx *Tx) error { tx.Put("row", []byte(`{}`)); return nil }))
		job := one(func(tx *Tx) error {
			time.Sleep(time.Second)
			tx.Put("row", []byte(`{"late":1}`))
			return nil
		})
		job.Predicates = []monitor.Predicate{
			monitor.Never("late", monitor.Equal("row", "2").In("late")),
			monitor.Never("never", monitor.Equal("row", "2").In("never")),
		}
		wantWarnings(t, c, job, map[string]string{"never": "no row has that field"})
	})
}

func TestUncheckedWarnsThroughTheLogger(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		c := start(t, Config{Telemetry: Telemetry{Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))}})
		job := stocking(map[string]monitor.Literal{"idle": monitor.Equal("x", "1")})
		job.Mode = Unchecked
		wantWarnings(t, c, job, map[string]string{"idle": "not monitored"})
		if !strings.Contains(log.String(), "predicate=idle") {
			t.Errorf("logged %q", log.String())
		}
	})
}

func TestCancelledJobIsNotWarnedOfKeysItNeverReached(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		job := one(func(tx *Tx) error { <-tx.Context().Done(); return tx.Context().Err() })
		job.Predicates, job.OnWarning = notBoth, func(w monitor.Warning) { t.Error(w) }
		if _, err := c.Run(ctx, job); !errors.Is(err, context.DeadlineExceeded) {
			t.Error(err)
		}
	})
}

func TestPredicateOnAFieldIsEnforced(t *testing.T) {
	long(t)
	for _, l := range []monitor.Literal{
		monitor.Compare("stock/{id}", monitor.OpGreater, 2).In("count"),
		monitor.Equal("state/{id}", "fine").In("."),
		monitor.Satisfies("stock/{id}", func(v []byte) bool { return string(v) == "3" }).In("count"),
	} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job := stocking(map[string]monitor.Literal{"p": l})
			job.Rollback = Off // so that only the nodes' detectors can find it
			if summary := mustRun(t, c, job); summary.Violations == 0 {
				t.Errorf("%v: no violation", l)
			}
		})
		onGlobal(t, func(t *testing.T, c *Cluster) {
			_, err := c.Run(t.Context(), stocking(map[string]monitor.Literal{"p": l}))
			if _, ok := errors.AsType[*PredicateError](err); !ok {
				t.Errorf("%v: got %v", l, err)
			}
		})
	}
}
