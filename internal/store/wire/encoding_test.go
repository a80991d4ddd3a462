package wire

import (
	"runtime"
	"strconv"
	"testing"
	"unsafe"

	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func requestOfTinyKeys(keys int) *Request {
	r := &Request{}
	for i := range keys {
		r.Tentative = append(r.Tentative, retrolog.Change{Key: strconv.Itoa(i), Version: retrolog.Version{Value: []byte{1}}})
	}
	return r
}

func bytesAllocatedBy(work func()) int {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return int(after.TotalAlloc - before.TotalAlloc)
}

// A sender encodes while it holds its session's lock, and a receiver reads nothing else from the stream while it decodes.
func TestRequestOfManyKeysMakesLittleGarbage(t *testing.T) {
	const keys = 100_000
	formats, request := NodeFormats(), requestOfTinyKeys(keys)
	var encoded []byte
	allocated := bytesAllocatedBy(func() { encoded = formats.Append(nil, request) })
	if allocated > 5*len(encoded) {
		t.Errorf("encoding %d bytes allocated %d", len(encoded), allocated)
	}

	var err error
	allocated = bytesAllocatedBy(func() { _, err = formats.Read(codec.NewReader(encoded)) })
	decoded := keys * int(unsafe.Sizeof(retrolog.Change{}))
	if err != nil || allocated > 5*decoded {
		t.Errorf("decoding %d bytes of changes allocated %d, with the error %v", decoded, allocated, err)
	}
}

func TestRequestThatClaimsMoreChangesThanItHasIsMalformed(t *testing.T) {
	r := codec.NewReader(appendChange(codec.AppendUint(nil, 1<<60), retrolog.Change{Key: "k"}))
	readChanges(r)
	if r.Close() == nil {
		t.Error("it was accepted")
	}
}
