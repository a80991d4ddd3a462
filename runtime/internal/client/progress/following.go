package progress

import (
	"context"
	"errors"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/local"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Following is the part of a Record that only a follower has. Such a record is written only by transactions.
type Following struct {
	Sources [][]byte `json:"sources,omitempty"`
	// Since is when the job was first recorded.
	Since hlc.Time `json:"since"`
	// Term is unique to the last transaction that took the lead. Step counts the steps that have committed in that term.
	Term string `json:"term"`
	Step uint64 `json:"step"`
	// Fresh says that the job has been started afresh, and that no step has committed since.
	Fresh bool `json:"fresh,omitempty"`
	// AsOf is that of the last step to have one.
	AsOf hlc.Stamp `json:"as_of,omitzero"`
}

// NewFollowerRecord returns the record of a follower that nobody has led yet.
func NewFollowerRecord(input string, prefixes, sources []string) Record {
	record := NewRecord(0, input, nil, prefixes, false)
	record.Following = &Following{Sources: asBytes(sources), Since: hlc.FromWall(time.Now()), Fresh: true}
	return record
}

// Lag is as in runtime.JobStatus.
func (f *Following) Lag(ctx context.Context, site *local.Site) (time.Duration, error) {
	if f.AsOf.IsZero() {
		return age(f.Since), nil
	}
	first, err := f.firstWriteMissed(ctx, site)
	switch {
	case errors.Is(err, retrolog.ErrOutsideWindow):
		return age(f.AsOf.Time), nil
	case err != nil || first.IsZero():
		return 0, err
	}
	return age(first.Time), nil
}

// firstWriteMissed returns the stamp of the first committed write under Sources that is after AsOf, or zero.
func (f *Following) firstWriteMissed(ctx context.Context, site *local.Site) (hlc.Stamp, error) {
	view, err := site.Open(ctx, local.Options{})
	if err != nil {
		return hlc.Stamp{}, err
	}
	var sources []string
	for _, source := range f.Sources {
		sources = append(sources, string(source))
	}
	return view.FirstWrite(ctx, sources, f.AsOf)
}

// age returns the time since t. It is positive even if this process's clock is behind, since a lag of zero means up to date.
func age(t hlc.Time) time.Duration { return max(time.Since(t.Wall()), time.Nanosecond) }

// ViewRecord returns a job's record as a view has it. It is the zero Record if there is none.
func ViewRecord(ctx context.Context, view local.View, job string) (Record, error) {
	rows, err := view.Get(ctx, []string{RecordKey(job)})
	if err != nil || rows[0].Deleted() {
		return Record{}, err
	}
	return ParseRecord(job, rows[0].Value)
}
