// Package journal is the coordinator's memory, on a local disk or in etcd. Once a write has returned, whichever coordinator
// leads next will load it, and a coordinator that has been deposed can write nothing.
package journal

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

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// The Journal is the coordinator's memory. It has these keys, on a local disk or in etcd:
//
//	"c" + N   where an epoch ended, as JSON; N is its epoch modulo EndsKept, in two bytes, big-endian
//	"e" + N   an expulsion, as JSON; N is its number, likewise
//	"s"       the state, as JSON; any such ends in it are moved to keys of their own
//	"r" + ID  an entry, as CBOR, in which binary keys survive; ID is eight bytes, big-endian
//
// A finished rollback is dropped once it has left the window.
type Journal struct {
	backend
	window    time.Duration
	trimmed   time.Time
	unwritten wire.Epoch // the first whose end is yet to be written
	expelled  uint64     // counts the expulsions written
}

// A backend is a small ordered store that a journal can live on.
type backend interface {
	// scan visits the keys from one up to another, until visit returns false.
	scan(from, to string, visit func(value []byte) bool) error
	// commit makes puts durable together, and may delete the keys from one up to another.
	commit(puts []put, from, to string) error
	// troubles names the servers of the store that are being avoided.
	troubles() []string
	// Deposed is closed if another coordinator may have taken over. It may be nil.
	Deposed() <-chan struct{}
	Close() error
}

type put struct {
	key   string
	value []byte
}

type entry struct {
	Rollback Rollback
	Order    wire.Rollback
}

const stateKey = "s"

func ringKey(ring string, n uint64) string {
	return string(binary.BigEndian.AppendUint16([]byte(ring), uint16(n%protocol.EndsKept)))
}

func rollbackKey(id uint64) string { return string(binary.BigEndian.AppendUint64([]byte("r"), id)) }

// Troubles returns a sentence for each member of etcd that is being avoided, with the member's address and the cause.
// It is safe for concurrent use, and does not block. A journal on a local disk has none.
func (j *Journal) Troubles() []string { return j.troubles() }

// Load returns the state, and the rollbacks that are not finished.
func (j *Journal) Load() (s State, unfinished []Rollback, err error) {
	var damage error
	err = j.scan(stateKey, stateKey+"\x00", func(value []byte) bool {
		if damage = json.Unmarshal(value, &s); damage == nil && s.Membership != nil && !s.Membership.Sound() {
			damage = errors.New("its membership makes no sense")
		}
		return false
	})
	if err == nil && damage == nil && len(s.Ends) == 0 {
		j.unwritten = s.Epoch
		err = j.scan("c", "d", func(value []byte) bool {
			var c protocol.EpochEnd
			if damage = json.Unmarshal(value, &c); c.Epoch < s.Epoch { // a later one was never acted on
				s.Ends = append(s.Ends, c)
			}
			return damage == nil
		})
		slices.SortFunc(s.Ends, func(a, b protocol.EpochEnd) int { return cmp.Compare(a.Epoch, b.Epoch) })
	}
	if err == nil && damage == nil {
		j.expelled = s.Expelled
		err = j.scan("e", "f", func(value []byte) bool {
			var e Expulsion
			if damage = json.Unmarshal(value, &e); e.Number < s.Expelled {
				s.Expulsions = append(s.Expulsions, e)
			}
			return damage == nil
		})
		slices.SortFunc(s.Expulsions, func(a, b Expulsion) int { return cmp.Compare(a.Number, b.Number) })
	}
	if damage != nil {
		err = fmt.Errorf("%w: the journal's state: %w", retrolog.ErrCorrupt, damage)
	}
	if err != nil {
		return State{}, nil, err
	}
	for r, err := range j.Rollbacks(s.Finished + 1) {
		if err != nil {
			return State{}, nil, err
		}
		if r.ID <= s.Rollbacks { // a later one was never acted on
			unfinished = append(unfinished, r)
		}
	}
	return s, unfinished, nil
}

// Rollbacks yields the rollbacks from the one numbered from on.
func (j *Journal) Rollbacks(from uint64) iter.Seq2[Rollback, error] {
	return func(yield func(Rollback, error) bool) {
		err := j.scan(rollbackKey(from), stateKey, func(value []byte) bool {
			var e entry
			if err := Decode(value, &e); err != nil {
				yield(Rollback{}, fmt.Errorf("%w: a rollback in the journal: %w", retrolog.ErrCorrupt, err))
				return false
			}
			e.Rollback.Order = e.Order
			return yield(e.Rollback, nil)
		})
		if err != nil {
			yield(Rollback{}, err)
		}
	}
}

// Write makes the rollbacks and s durable, s last.
func (j *Journal) Write(s State, rollbacks []Rollback) error {
	keep, err := j.firstToKeep(s)
	if err != nil {
		return err
	}
	var puts []put
	for _, r := range rollbacks {
		if r.ID < keep { // etcd refuses to write and delete one key at once
			continue
		}
		value, err := wire.MarshalCBOR(entry{r.abridged(), r.Order})
		if err != nil {
			return err
		}
		puts = append(puts, put{rollbackKey(r.ID), value})
	}
	for _, c := range s.endsFrom(j.unwritten) {
		value, err := json.Marshal(c)
		if err != nil {
			return err
		}
		puts = append(puts, put{ringKey("c", uint64(c.Epoch)), value})
	}
	for _, e := range s.Expulsions[max(0, len(s.Expulsions)-int(s.Expelled-j.expelled)):] {
		value, err := json.Marshal(e)
		if err != nil {
			return err
		}
		puts = append(puts, put{ringKey("e", e.Number), value})
	}
	s.Ends, j.unwritten, j.expelled = nil, s.Epoch, s.Expelled
	value, err := json.Marshal(s)
	if err != nil {
		return err
	}
	return j.commit(append(puts, put{stateKey, value}), rollbackKey(0), rollbackKey(keep))
}

// firstToKeep counts age from the horizon, as the nodes do from their last write.
func (j *Journal) firstToKeep(s State) (keep uint64, _ error) {
	now := s.Horizon.Time.Wall()
	if now.Sub(j.trimmed) < j.window/32 {
		return 0, nil
	}
	j.trimmed = now
	for r, err := range j.Rollbacks(0) {
		if err != nil || r.ID >= s.Finished || now.Sub(r.Detected) < j.window {
			return keep, err
		}
		keep = r.ID + 1
	}
	return keep, nil
}

// Decode reads the CBOR of a [Rollback], or of an entry that holds one, into any type of the same shape.
func Decode[T any](record []byte, into *T) error { return decoding.Unmarshal(record, into) }

// A rollback may list more attempts than a message could. The options are fixed, so making the mode cannot fail.
var decoding, _ = cbor.DecOptions{
	ByteStringToString: cbor.ByteStringToStringAllowed, FieldNameByteString: cbor.FieldNameByteStringAllowed,
	ByteStringToTime: cbor.ByteStringToTimeAllowed, MaxArrayElements: 1<<31 - 1,
}.DecMode()
