package rpc

import (
	"bytes"
	"encoding/binary"
	"testing"
)

func TestPackedFrameComesBackWholeOrIsRefused(t *testing.T) {
	var there, back frame
	for _, f := range []frame{{1, 2}, bytes.Repeat([]byte("\x01color/12"), 9000), bytes.Repeat([]byte{2}, 5000)} {
		packed := f.pack(&there)
		if got, err := packed.unpack(&back); err != nil || !bytes.Equal(got, f) || len(packed) > max(2, len(f)/10) {
			t.Errorf("%d bytes were packed into %d, and came back as %d: %v", len(f), len(packed), len(got), err)
		}
	}
	for _, bad := range []frame{{packedMark}, {packedMark, 9, 0}, binary.AppendUvarint(frame{packedMark}, maxFrame+1)} {
		if _, err := bad.unpack(&back); err == nil {
			t.Errorf("%v was taken", bad)
		}
	}
}
