package txn

import "github.com/mulligan-kv/mulligan/retrolog"

// A job's record has a reserved key, which Get and Put refuse. The runtime's own transactions use these methods instead.

// GetRecord reads the record with this key, and returns its stamp and value. The value must not be changed.
func (tx *Tx) GetRecord(key string) (retrolog.Version, error) {
	if err := tx.usable(); err != nil {
		return retrolog.Version{}, err
	}
	if err := tx.load([]string{key}, false); err != nil {
		return retrolog.Version{}, err
	}
	row := &tx.fetched[len(tx.fetched)-1]
	row.used.Store(true)
	return retrolog.Version{Stamp: row.Version, Value: row.Value}, nil
}

// PutRecord replaces the record that GetRecord has read. It must be the attempt's last write, and does not count towards MaxWrites.
func (tx *Tx) PutRecord(key string, value []byte) {
	tx.addWrite(key, retrolog.Version{Value: value})
}
