//go:build !unix

package snapshot

func mapMemory(bytes int) (memory []byte, unmap func()) { return make([]byte, bytes), func() {} }
