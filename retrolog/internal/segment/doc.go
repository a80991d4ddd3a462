// Package segment keeps a checksummed, crash-safe sequence of opaque records in
// a directory. It writes through github.com/tidwall/wal and adds what that
// library leaves out: checksums, tail repair, locking, directory syncs and
// concurrent reads.
//
// # Contract
//
// Records are numbered from 1, without gaps. The records of one [Log.Append]
// form a group, which is durable and visible once the call returns. Of a group
// whose Append failed or was cut short by a crash, the next [Open] keeps some
// prefix, perhaps all and perhaps none: the unit of atomicity is the record.
//
// Damage is reported as [ErrCorrupt], by Open for the last segment and the two
// ends of the log, and by [Log.Scan] for the rest. There is one exception.
// Damage that reaches the last group and leaves no trace of a later one looks
// just like a write that never finished, so Open cuts it off and [Log.Mended]
// says so.
//
// The caller makes one call at a time to Append, [Log.TrimFront] and
// [Log.Close]. Scan and [Log.Bounds] may be called at any time, and never make
// Append wait. The file system must be able to flock and fsync a directory, and
// must persist the changes to a directory in the order they were made, because
// wal does not sync between the steps of a trim.
//
// The package has no goroutines or timers, so it runs in a synctest bubble.
//
// # Format
//
// A segment is a file of records, named for the index of its first:
//
//	+---------+-------+----------+-------------+------------+---------+
//	| length  | index | position | payload CRC | header CRC | payload |
//	| uvarint | 8     | 4        | 4           | 4          | ...     |
//	+---------+-------+----------+-------------+------------+---------+
//
// The length is wal's framing and counts the bytes after it. The position is
// the record's place in its group, which therefore began at index-position. The
// header CRC covers every byte to its left. Both checksums are CRC-32C, and
// fixed-width fields are little-endian.
//
// One checksum would do to detect damage. The second lets repair trust the
// length of a half-written record and step over its payload, where a client may
// have stored bytes that look like a record.
//
// Beside the segments lies one empty file, SPAN.<first>.<tail>, whose name
// holds the indexes at which the first and the last segment begin. Without it a
// lost first segment would pass for a trim, and a lost last one for a shorter
// log.
package segment
