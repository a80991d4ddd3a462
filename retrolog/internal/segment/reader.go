package segment

import (
	"bytes"
	"errors"
	"fmt"
	"os"
)

// A Reader reads parts of single records, in any order. It checks a segment the first time that it needs it, and
// remembers where each record begins. It is not safe for concurrent use, and must be closed.
type Reader struct {
	log *Log
	// The keys are the segments' paths. A trim gives the segment that it shortens another path.
	payloads map[string][]int64 // the offset of each record's payload
	files    map[string]*os.File
	buffer   bytes.Buffer
}

// maxOpenFiles bounds the segments that one Reader keeps open.
const maxOpenFiles = 32

// NewReader returns a reader of the log.
func (l *Log) NewReader() *Reader {
	return &Reader{log: l, payloads: map[string][]int64{}, files: map[string]*os.File{}}
}

// ReadAt fills part from the record with the given index, starting offset bytes into the record.
func (r *Reader) ReadAt(part []byte, index uint64, offset int) error {
	r.log.files.RLock()
	defer r.log.files.RUnlock()
	v := r.log.current()
	if v.closed {
		return errClosed
	}
	if index < v.first() || index > v.last {
		return fmt.Errorf("record %d is not in the log", index)
	}
	i := v.find(index)
	s := v.segments[i]
	if index-s.first >= uint64(len(r.payloads[s.path])) { // the segment is new to the reader, or has grown
		if err := r.measure(s, v.lastOf(i)); err != nil {
			return err
		}
	}
	file, err := r.open(s.path)
	if err != nil {
		return err
	}
	_, err = file.ReadAt(part, r.payloads[s.path][index-s.first]+int64(offset))
	return err
}

// measure checks the records of s up to last, and notes where they begin.
func (r *Reader) measure(s segment, last uint64) error {
	var payloads []int64
	_, err := s.scan(&r.buffer, s.first, last, func(_ uint64, _ []byte, offset int) error {
		payloads = append(payloads, int64(offset))
		return nil
	})
	if err == nil {
		r.payloads[s.path] = payloads
	}
	return err
}

func (r *Reader) open(path string) (*os.File, error) {
	if file := r.files[path]; file != nil {
		return file, nil
	}
	if len(r.files) == maxOpenFiles {
		if err := r.Close(); err != nil {
			return nil, err
		}
	}
	file, err := os.Open(path)
	if err == nil {
		r.files[path] = file
	}
	return file, err
}

// Close closes the files that the reader has open.
func (r *Reader) Close() (err error) {
	for _, file := range r.files {
		err = errors.Join(err, file.Close())
	}
	clear(r.files)
	return err
}
