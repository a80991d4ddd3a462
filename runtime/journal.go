package runtime

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// The journal is the coordinator's memory. It has these keys, on a local disk or in etcd:
//
//	"c" + N   a cut, as JSON; N is its epoch modulo cutsKept, in two bytes, big-endian
//	"s"       the state, as JSON; any cuts in it are moved to keys of their own
//	"r" + ID  a journalEntry, as CBOR, in which binary keys survive; ID is eight bytes, big-endian
//
// A finished rollback is dropped once it has left the window.
type journal struct {
	shelf
	window  time.Duration
	trimmed time.Time
	uncut   wire.Epoch // the first whose cut is yet to be written
}

// A shelf is a small ordered store that a journal can live on.
type shelf interface {
	// scan visits the keys from one up to another, until visit returns false.
	scan(from, to string, visit func(value []byte) bool) error
	// commit makes puts durable together, and may delete the keys from one up to another.
	commit(puts []put, from, to string) error
	// deposed is closed if another coordinator may have taken over. It may be nil.
	deposed() <-chan struct{}
	close() error
}

type put struct {
	key   string
	value []byte
}

type journalEntry struct {
	Rollback Rollback
	Order    wire.Rollback
}

const stateKey = "s"

func cutKey(e wire.Epoch) string {
	return string(binary.BigEndian.AppendUint16([]byte("c"), uint16(e%cutsKept)))
}

func rollbackKey(id uint64) string { return string(binary.BigEndian.AppendUint64([]byte("r"), id)) }

// The options are fixed, so making the modes cannot fail.
var (
	entryEncoding, _ = cbor.EncOptions{String: cbor.StringToByteString, Time: cbor.TimeRFC3339Nano}.EncMode()
	entryDecoding, _ = cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed, FieldNameByteString: cbor.FieldNameByteStringAllowed,
		ByteStringToTime: cbor.ByteStringToTimeAllowed, MaxArrayElements: 1<<31 - 1,
	}.DecMode()
)

// load returns the state, and the rollbacks that are not finished.
func (j *journal) load() (s state, unfinished []Rollback, err error) {
	var damage error
	err = j.scan(stateKey, stateKey+"\x00", func(value []byte) bool {
		damage = json.Unmarshal(value, &s)
		return false
	})
	if err == nil && damage == nil && len(s.Cuts) == 0 {
		j.uncut = s.Epoch
		err = j.scan("c", "d", func(value []byte) bool {
			var c cut
			if damage = json.Unmarshal(value, &c); c.Epoch < s.Epoch { // a later one was never acted on
				s.Cuts = append(s.Cuts, c)
			}
			return damage == nil
		})
		slices.SortFunc(s.Cuts, func(a, b cut) int { return cmp.Compare(a.Epoch, b.Epoch) })
	}
	if damage != nil {
		err = fmt.Errorf("%w: the journal's state: %w", retrolog.ErrCorrupt, damage)
	}
	if err != nil {
		return state{}, nil, err
	}
	for r, err := range j.rollbacks(s.Finished + 1) {
		if err != nil {
			return state{}, nil, err
		}
		if r.ID <= s.Rollbacks { // a later one was never acted on
			unfinished = append(unfinished, r)
		}
	}
	return s, unfinished, nil
}

// rollbacks yields the rollbacks from the one numbered from on.
func (j *journal) rollbacks(from uint64) iter.Seq2[Rollback, error] {
	return func(yield func(Rollback, error) bool) {
		err := j.scan(rollbackKey(from), stateKey, func(value []byte) bool {
			var e journalEntry
			if err := entryDecoding.Unmarshal(value, &e); err != nil {
				yield(Rollback{}, fmt.Errorf("%w: a rollback in the journal: %w", retrolog.ErrCorrupt, err))
				return false
			}
			e.Rollback.order = e.Order
			return yield(e.Rollback, nil)
		})
		if err != nil {
			yield(Rollback{}, err)
		}
	}
}

// write makes the rollbacks and s durable, s last.
func (j *journal) write(s state, rollbacks []Rollback) error {
	var puts []put
	for _, r := range rollbacks {
		const mostTold = 1000 // the order is whole however long, but the story need not be
		r.Violations, r.Undone = r.Violations[:min(len(r.Violations), mostTold)], r.Undone[:min(len(r.Undone), mostTold)]
		value, err := entryEncoding.Marshal(journalEntry{r, r.order})
		if err != nil {
			return err
		}
		puts = append(puts, put{rollbackKey(r.ID), value})
	}
	for _, c := range s.cutsFrom(j.uncut) {
		value, err := json.Marshal(c)
		if err != nil {
			return err
		}
		puts = append(puts, put{cutKey(c.Epoch), value})
	}
	s.Cuts, j.uncut = nil, s.Epoch
	value, err := json.Marshal(s)
	keep, trimErr := j.firstToKeep(s)
	if err := errors.Join(err, trimErr); err != nil {
		return err
	}
	return j.commit(append(puts, put{stateKey, value}), rollbackKey(0), rollbackKey(keep))
}

// firstToKeep counts age from the horizon, as the nodes do from their last write.
func (j *journal) firstToKeep(s state) (keep uint64, _ error) {
	now := s.Horizon.Time.Wall()
	if now.Sub(j.trimmed) < j.window/32 {
		return 0, nil
	}
	j.trimmed = now
	for r, err := range j.rollbacks(0) {
		if err != nil || r.ID >= s.Finished || now.Sub(r.Detected) < j.window {
			return keep, err
		}
		keep = r.ID + 1
	}
	return keep, nil
}
