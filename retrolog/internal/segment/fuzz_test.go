package segment

import (
	"bytes"
	"errors"
	"os"
	"testing"
)

// FuzzSegment takes its input for a log's last segment. That is either refused as damaged, or mended to a log that can be read and added to.
func FuzzSegment(f *testing.F) {
	var seed []byte
	for index := uint64(1); index <= 6; index++ {
		seed, _ = encode(seed, index, index-(index+1)%2, payload(index))
		f.Add(bytes.Clone(seed))
		f.Add(bytes.Clone(seed[:len(seed)-1]))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		dir := t.TempDir()
		must(t, open(t, dir, oneSegment).Close())
		must(t, os.WriteFile(segmentPath(dir, 1), data, filePerm))
		l, err := Open(dir, oneSegment)
		if errors.Is(err, ErrCorrupt) {
			return
		}
		must(t, err)
		defer l.Close()
		must(t, l.Append([][]byte{[]byte("more")}))
		var last []byte
		first, end := l.Bounds()
		must(t, l.Scan(first, end, func(_ uint64, record []byte) error { last = bytes.Clone(record); return nil }))
		if string(last) != "more" {
			t.Errorf("the log ends with %q", last)
		}
	})
}
