package txn

import (
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// An attempt travels as one request to the replicas and one report to the coordinator. Once it is stamped, nothing later
// can commit until both have arrived. So an attempt that would not fit in a message fails before it is stamped.

// MaxWrites is the most keys that one attempt may write. A node applies them in one step, and serves nobody meanwhile.
const MaxWrites = 100_000

var errTooManyWrites = fmt.Errorf("%w: it writes more than the limit of %d keys", wire.ErrInvalid, MaxWrites)

// room returns how many bytes of a message one attempt may take, or zero if the network sets no limit. The rest is
// for what travels with the attempt: other attempts, and the writes that go along with a lock.
func (tx *Tx) room() int { return tx.MaxMessage / 16 * 15 }

// count has the report grow by the reads of keys.
func (tx *Tx) count(keys []string) error {
	if !tx.Checked { // its reads are not reported
		return nil
	}
	size := protocol.ReadBytes * len(keys)
	for _, key := range keys {
		size += len(key)
	}
	return tx.grow(size)
}

// grow fails the attempt if its report has no room for so many more bytes.
func (tx *Tx) grow(bytes int) error {
	room := tx.room()
	if room == 0 || tx.size+bytes <= room {
		tx.size += bytes
		return nil
	}
	err := fmt.Errorf("%w: the keys that it reads and writes are past the limit of %d bytes, counting %d more for each read",
		wire.ErrInvalid, room, protocol.ReadBytes)
	if tx.invalid == nil {
		tx.invalid = err
	}
	return err
}

// checkSizes returns an error unless the finished attempt fits in its request and in its report.
func (tx *Tx) checkSizes(lockBytes int) error {
	if err := wire.CheckSize(nil, tx.Writes); err != nil {
		return fmt.Errorf("with the results of Add, Min and Max: %w", err)
	}
	size := wire.SizeOf(tx.Writes) + (1+len(tx.Scheduled))*tx.MarkBytes + lockBytes
	if room := tx.room(); room != 0 && size > room {
		return fmt.Errorf("%w: its writes, locks and scheduled tasks take %d bytes to send, counting %d more for each, and the limit is %d",
			wire.ErrInvalid, size, wire.ChangeBytes, room)
	}
	rest := protocol.AttemptReport{Attempt: monitor.Attempt{Writes: tx.writtenKeys()}, Folded: tx.folds(), Scheduled: tx.Scheduled, Broken: tx.Broken}
	return tx.grow(rest.Size())
}
